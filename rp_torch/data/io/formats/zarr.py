"""Zarr stores, versions 2 and 3. Their groups are folders; the arrays are left to `zarr`."""

import json
import warnings
from functools import cached_property
from pathlib import Path

import numpy as np

from rp_torch.data.errors import require
from rp_torch.data.io.formats.npy import PICKLE
from rp_torch.data.io.tree import LARGE, Node, Stored, Tree, Unreadable, as_tree
from rp_torch.data.units import natural_key

_METADATA = (".zgroup", ".zarray", "zarr.json")


def is_zarr(path: Path) -> bool:
    return path.is_dir() and any((path / name).is_file() for name in _METADATA)


class ZarrNode:
    def __init__(self, path: Path, root: Path) -> None:
        self.path, self.root = path, root
        self.metadata = [self._json(name) for name in _METADATA]
        latest = self.metadata[-1]
        self.attributes = latest.pop("attributes", None) or self._json(".zattrs")
        self.is_group = not self.metadata[1] and latest.get("node_type") != "array"

    def attribute(self, name: str) -> Tree:
        return as_tree(self.attributes[name]) if name in self.attributes else None

    @cached_property
    def members(self) -> dict[str, Node]:
        paths = sorted(self.path.iterdir(), key=lambda p: natural_key(p.name)) * self.is_group
        found: dict[str, Node | None] = {
            path.name: ZarrNode(path, self.root)
            for path in paths
            if is_zarr(path) and not path.is_symlink()
        }
        for link in self.attributes.get("zarr_link", ()):  # as NWB shares time stamps
            target = self._at(link["path"]) if link.get("source") == "." else None
            found[link["name"]] = None if target is None or target.is_group else target
        return {name: node for name, node in found.items() if node is not None}

    def follow(self, attribute: str) -> Node | None:
        reference = self.attributes.get(attribute)
        if not isinstance(reference, dict):
            return None
        return self._at(reference.get("value", reference).get("path", ""))

    def read(self) -> Tree:
        if self.is_group:
            plain = {k: as_tree(v) for k, v in self.attributes.items() if not isinstance(v, dict)}
            return plain | {name: member.read() for name, member in self.members.items()}
        if "pickle" in json.dumps(self.metadata).lower():  # a codec that would run code
            return Unreadable(PICKLE)
        zarr = require("zarr", "zarr", "a Zarr store")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of codecs that other programs may lack
                array = zarr.open_array(
                    zarr.storage.LocalStore(self.path, read_only=True), mode="r"
                )
        except ValueError as error:  # such as references, kept as JSON objects
            return Unreadable(f"zarr cannot read {self.path.name} ({error}). Save it as numbers.")
        if array.size > LARGE:
            is_numeric = array.dtype.kind in "biuf"
            return Stored(array) if is_numeric else Unreadable(f"{self.path.name} is no numbers.")
        values = np.asarray(array[...])
        if values.dtype.kind in "OT":
            return as_tree(np.array(values.tolist()))
        return as_tree(values)

    def _at(self, name: str) -> "ZarrNode | None":
        path = (self.root / name.lstrip("/")).resolve()
        is_inside = path.is_relative_to(self.root.resolve())
        return ZarrNode(path, self.root) if is_inside and is_zarr(path) else None

    def _json(self, name: str) -> dict[str, Tree]:
        path = self.path / name
        return json.loads(path.read_bytes()) if path.is_file() else {}
