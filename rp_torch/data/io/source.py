"""A file or folder while it is being read."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import h5py

from rp_torch.data.io.formats.encodings import is_text, read_text
from rp_torch.data.io.formats.hdf5 import HDF5Node, is_hdf5
from rp_torch.data.io.formats.zarr import ZarrNode, is_zarr
from rp_torch.data.io.tree import Node, Tree
from rp_torch.data.options import Options


@dataclass
class Source:
    """A path with its contents as bytes, text or a tree, each read once and only when needed."""

    path: Path
    options: Options
    open_files: ExitStack  # large arrays stay on disk until they are needed
    unpack: Callable[["Source"], Tree]
    #: Where options look names up, in order, if that is not simply `tree`.
    scopes: list[Callable[[], Tree]] = field(default_factory=list)

    @cached_property
    def head(self) -> bytes:
        """The first bytes of a file; none for a folder."""
        if self.path.is_dir():
            return b""
        with self.path.open("rb") as file:
            return file.read(4096)

    @cached_property
    def text(self) -> str:
        """The text of a file; none if it is binary or a folder."""
        return read_text(self.path, self.options) if self.head and is_text(self.head) else ""

    @cached_property
    def root(self) -> Node | None:
        """The top of an HDF5 file or a Zarr store."""
        if is_hdf5(self.head):
            return HDF5Node(self.open_files.enter_context(h5py.File(self.path, "r")))
        return ZarrNode(self.path, self.path) if is_zarr(self.path) else None

    @cached_property
    def tree(self) -> Tree:
        return self.unpack(self)

    @property
    def folder(self) -> Path:
        """The folder itself, or that of the file."""
        return self.path if self.path.is_dir() else self.path.parent

    def variables(self) -> list[Callable[[], Tree]]:
        return self.scopes or [lambda: self.tree]
