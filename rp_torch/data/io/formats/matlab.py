"""MATLAB files as trees. Version 7.3 is HDF5; tables and strings are left to `mat-io`."""

import mmap
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import BinaryIO

import numpy as np
from scipy import sparse

from rp_torch.data.errors import damaged, needs_extra
from rp_torch.data.io.formats.hdf5 import OBJECT
from rp_torch.data.io.formats.tables import read_frame
from rp_torch.data.io.tree import Tree, Unreadable, cells, leaves
from rp_torch.data.patterns import is_frame

_MATRIX, _COMPRESSED = 14, 15  # types of data elements
_NUMBERS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_ARRAYS = range(4, 16)  # the classes that are not cells, structs or objects
_CHUNK = 1 << 16


def is_matlab(path: Path, head: bytes) -> bool:
    """By the header or, for version 4, which has none, by the suffix."""
    is_v4 = path.suffix.lower() == ".mat" and b"\0" in head and head[:2] != b"\xff\xfe"
    return is_v4 or bool(re.match(rb"MATLAB \S+ MAT-file", head))


def read_matlab(path: Path) -> dict[str, Tree]:
    """The variables of a file up to v7. Objects are `Unreadable`: see `with_objects`."""
    from scipy.io import loadmat

    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.filterwarnings("ignore", "Duplicate variable name")  # every object is "None"
        _check_elements(file)
        variables = loadmat(file)
    return {name: _convert(value) for name, value in variables.items() if name[:2] != "__"}


def _check_elements(file: BinaryIO) -> None:
    """Refuse an array whose elements are not numbers, on which SciPy would crash the process."""
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if 0 in data[:4] or len(data) < 128:  # version 4 has no elements
            return
        order = "<" if data[126:128] == b"IM" else ">"
        pending = list(_elements(data, order, 128, len(data)))
        while pending:
            kind, start, end = pending.pop()
            if kind == _COMPRESSED:  # decompressing it verifies its checksum
                head = zlib.decompressobj().decompress(data[start : min(end, start + _CHUNK)], 20)
                if end - start > _CHUNK and head[16 if order == "<" else 19] in _ARRAYS:
                    continue  # a large matrix has few tags to damage, and would take long
                stream = zlib.decompressobj()
                for at in range(start, end, _CHUNK):
                    stream.decompress(data[at : min(end, at + _CHUNK)])
            elif kind == _MATRIX and (parts := list(_elements(data, order, start, end))):
                (flags,) = struct.unpack_from(f"{order}I", data, start + 8)
                array_class, is_complex = flags & 0xFF, bool(flags & 0x800)
                n_parts = (6 if array_class == 5 else 4) + is_complex  # 5 is sparse
                if array_class not in _ARRAYS:
                    pending += parts
                elif len(parts) < n_parts or not {part[0] for part in parts} <= _NUMBERS:
                    raise damaged("MATLAB", f"the array at byte {start} is malformed")


def _elements(data: mmap.mmap, order: str, at: int, end: int) -> Iterator[tuple[int, int, int]]:
    """The type, start and end of each element between two positions."""
    while at + 8 <= end:
        kind, size = struct.unpack_from(f"{order}II", data, at)
        kind, size = (kind & 0xFFFF, 0) if kind >> 16 else (kind, size)  # a small one is in its tag
        if at + 8 + size > len(data):
            raise damaged("MATLAB", "it ends within an array")
        yield kind, at + 8, at + 8 + size
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def with_objects(variables: dict[str, Tree], path: Path) -> dict[str, Tree]:
    """The variables with their tables, strings and categories, as far as those can be read."""
    objects = [leaf for *_, leaf in leaves(variables) if _is_object(leaf)]
    if not objects:
        return variables
    reason = needs_extra("a MATLAB table or string array", "matlab")
    if find_spec("matio"):
        from matio import load_from_mat

        names = [k for k, v in variables.items() if any(_is_object(x) for *_, x in leaves(v))]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of classes that it does not convert
                loaded = load_from_mat(path, variable_names=None if "None" in names else names)
            plain = {name: value for name, value in variables.items() if name not in names}
            return plain | {
                k: _convert(v) for k, v in loaded.items() if k not in plain and k[0] != "_"
            }
        except Exception as error:  # the other variables may still hold the recording
            reason = f"{OBJECT} mat-io says: {error!s:.100}"
    for leaf in objects:
        leaf.reason = reason
    return variables


def _is_object(leaf: Tree) -> bool:
    return isinstance(leaf, Unreadable) and leaf.reason == OBJECT


def _convert(value: Tree) -> Tree:
    if sparse.issparse(value):
        if value.format == "csc":
            value.check_format()  # before any compiled code trusts its indices
        return value
    if isinstance(value, str):
        return value
    if is_frame(value):
        return read_frame(value)
    if hasattr(value, "categories"):
        return np.asarray(value).astype(str)
    if type(value).__name__ == "MatlabFunction":
        return Unreadable("It holds a MATLAB function. Save the spikes as arrays.")
    if type(value).__name__.startswith("MatlabOpaque"):
        return Unreadable(OBJECT)
    if not isinstance(value, np.ndarray) or value.size == 0:
        return np.empty(0)
    if names := value.dtype.names:
        structs = [{name: _convert(record[name]) for name in names} for record in value.flat]
        return structs[0] if len(structs) == 1 else cells(structs).reshape(value.shape)
    if value.dtype == object:
        return cells([_convert(item) for item in value.flat]).reshape(value.shape)
    if value.dtype.kind in "UT":
        return str(value.item()) if value.size == 1 else np.char.rstrip(value.tolist())
    return value / np.timedelta64(1, "s") if value.dtype.kind == "m" else value
