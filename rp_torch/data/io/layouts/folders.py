"""Recordings that take several files."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from rp_torch.data.io.formats.delimited import parse_table
from rp_torch.data.io.formats.encodings import read_text
from rp_torch.data.io.formats.npy import read_npy
from rp_torch.data.io.layouts.generic.search import find_recording
from rp_torch.data.io.layouts.klusters import klusters_files, read_klusters
from rp_torch.data.io.layouts.phy import is_phy_folder, read_phy
from rp_torch.data.options import Options
from rp_torch.data.recording import Recording
from rp_torch.data.units import natural_key

_PHY_FILES = ("spike_times.npy", "spike_clusters.npy", "params.py")
_ALF_FILE = re.compile(r"(.*spikes)\.(times|clusters)\.npy")


def read_with_siblings(path: Path, options: Options) -> tuple[Recording, Any] | None:
    """The recording of which this file is only a part; None if it stands alone."""
    if path.name in _PHY_FILES and is_phy_folder(path.parent):
        return read_phy(path.parent, options), {}
    if pairs := [pair for pair in klusters_files(path.parent) if path in pair]:
        return read_klusters(pairs, options), {}
    if match := _ALF_FILE.fullmatch(path.name):
        parts = [path.with_name(f"{match[1]}.{part}.npy") for part in ("times", "clusters")]
        if all(part.is_file() for part in parts):
            tree = {part.stem: read_npy(part) for part in parts}
            return find_recording(tree, options), tree
    return None


def read_folder(folder: Path, options: Options) -> tuple[Recording, Any]:
    """A sorting, here or further down; or else files that each hold one variable or one unit."""
    if is_phy_folder(folder):
        return read_phy(folder, options), {}
    below = [
        path.parent for depth in (1, 2, 3) for path in folder.glob("*/" * depth + _PHY_FILES[0])
    ]
    sortings = sorted(filter(is_phy_folder, below))
    if len(sortings) > 1:
        names = ", ".join(str(path.relative_to(folder)) for path in sortings)
        raise ValueError(f"The folder holds several sortings: {names}. Give the path of one.")
    if sortings:
        return read_phy(sortings[0], options), {}
    if pairs := klusters_files(folder):
        return read_klusters(pairs, options), {}

    tree = {}
    for path in sorted(folder.glob("[!.]*.*"), key=lambda path: natural_key(path.name)):
        if path.suffix == ".npy":
            tree[path.stem] = read_npy(path)
        elif path.suffix in (".txt", ".csv") and re.search(r"\d", path.stem):
            text = read_text(path, options.encoding)
            try:
                table = parse_table(text, options.decimal).values if text.strip() else np.empty(0)
            except ValueError as error:
                raise ValueError(f"{path.name}: {error}") from None
            tree[path.stem] = table
    if not tree:
        raise ValueError(
            "The folder has no spike_times.npy, as Phy and Kilosort write, and no .npy or text "
            "file for each unit. Give the path of the file that holds the recording."
        )
    return find_recording(tree, options), tree
