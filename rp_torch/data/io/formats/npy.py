"""NumPy's .npy and .npz files as trees. Pickles are never loaded."""

import io
import pickletools
from pathlib import Path
from typing import IO

import numpy as np

from rp_torch.data.errors import ReadError, decoding
from rp_torch.data.io.tree import Tree, Unreadable, as_tree
from rp_torch.data.options import Options

PICKLE = (
    "It holds pickled Python objects, which are not loaded because that can run code. If you "
    "trust the file, load it yourself and pass the result to load_raster or bin_spikes."
)


def read_npy(path: Path) -> Tree:
    """The array, memory-mapped so that its size can be checked before it is read."""
    with decoding("NumPy"), path.open("rb") as file:
        if _is_pickled(file):
            return Unreadable(PICKLE)
        return as_tree(np.load(path, mmap_mode="r", allow_pickle=False))


def read_vector(path: Path) -> np.ndarray:
    values = read_npy(path)
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "iuf":
        raise ReadError(f"{path.name} does not hold plain numbers. Export the sorting again.")
    return values.ravel()


def read_npz(path: Path, options: Options) -> dict[str, Tree]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        members = archive.zip.infolist()
        if not all(member.filename.endswith(".npy") for member in members):
            raise ReadError(_archive_advice(archive.files))
        # A raster takes one byte where its source may take eight.
        options.check_unpacked(sum(member.file_size for member in members), slack=8)
        tree = {}
        for name, member in zip(archive.files, members, strict=True):
            with archive.zip.open(member) as stream:
                tree[name] = Unreadable(PICKLE) if _is_pickled(stream) else as_tree(archive[name])
    return tree


def pickled_number(path: Path, key: str) -> float | None:
    """The number under a key of a dict that `np.save` pickled, read as data and never run."""
    stream = io.BytesIO(path.read_bytes())
    try:
        if not _is_pickled(stream):
            return None
        follows_key = False
        for code, argument, _ in pickletools.genops(stream):
            if code.name in ("MEMOIZE", "BINPUT", "LONG_BINPUT", "FRAME"):
                continue
            if follows_key and code.name.startswith(("BINFLOAT", "BININT")):
                return float(str(argument))
            follows_key = argument == key if isinstance(argument, str) else False
    except Exception:  # then the number is merely unknown
        return None
    return None


def _is_pickled(file: IO[bytes]) -> bool:
    """Whether the header, which this reads, announces Python objects."""
    is_first = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
    field = file.read(2 if is_first else 4)
    length = min(int.from_bytes(field, "little"), 1 << 20)  # a damaged one may be gigabytes
    return read(io.BytesIO(field + file.read(length)))[2].hasobject


def _archive_advice(members: list[str]) -> str:
    if any(name.endswith(".pkl") for name in members):
        return PICKLE
    if any(name.startswith("xl/") or name == "content.xml" for name in members):
        return "Of spreadsheets, only .xlsx is read. Save the sheet as that, or as CSV."
    return "A zip archive is not a supported format. Unpack it and give the file or folder inside."
