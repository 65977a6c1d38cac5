"""NumPy's .npy and .npz files as trees. Pickles are never loaded."""

import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from rp_torch.data.io.tree import Unreadable, as_tree, damaged

PICKLE = (
    "It holds pickled Python objects, which are not loaded because that can run code. If you "
    "trust the file, load it yourself and pass the result to load_raster or bin_spikes."
)
_ERRORS = (ValueError, EOFError, zipfile.BadZipFile, zlib.error, TokenError, SyntaxError)


def read_npy(path: Path) -> Any:
    """The array, mapped and not read, so that its size can be checked first."""
    try:
        return as_tree(np.load(path, mmap_mode="r", allow_pickle=False))
    except _ERRORS as error:
        if "Python objects" in str(error):
            return Unreadable(PICKLE)
        raise damaged("NumPy", error) from error


def read_npz(path: Path) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            if not all(name.endswith(".npy") for name in archive.zip.namelist()):
                return {"": Unreadable(_archive_advice(archive.files))}
            for name in archive.files:
                try:
                    tree[name] = as_tree(archive[name])
                except ValueError as error:
                    if "allow_pickle" not in str(error):
                        raise
                    tree[name] = Unreadable(PICKLE)
    except _ERRORS as error:
        raise damaged("NumPy", error) from error
    return tree


def _archive_advice(members: list[str]) -> str:
    if any(name.endswith(".pkl") for name in members):
        return PICKLE
    if any(name.startswith("xl/") or name == "content.xml" for name in members):
        return "Spreadsheets are not a supported format. Save the sheet as CSV."
    return "A zip archive is not a supported format. Unpack it and give the file or folder inside."
