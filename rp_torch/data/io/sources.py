"""Tell a file's format by its first bytes, and hand it to its reader."""

import json
import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from rp_torch.checks import warn
from rp_torch.data.io.formats.delimited import parse_table
from rp_torch.data.io.formats.encodings import read_text
from rp_torch.data.io.formats.matlab import read_matlab
from rp_torch.data.io.formats.npy import PICKLE, read_npy, read_npz
from rp_torch.data.io.layouts.folders import read_folder, read_with_siblings
from rp_torch.data.io.layouts.generic.search import find_recording
from rp_torch.data.io.layouts.generic.tables import read_table
from rp_torch.data.io.tree import as_tree, damaged
from rp_torch.data.options import Options
from rp_torch.data.recording import Recording, Spikes, is_whole

_HDF5 = b"\x89HDF\r\n\x1a\n"
_BINARY_SUFFIXES = {".nwb": "NWB", ".h5": "HDF5", ".hdf5": "HDF5", ".npy": "NumPy", ".npz": "NumPy"}


def read_path(path: Path, options: Options, open_files: ExitStack) -> tuple[Recording, Any]:
    """The recording in a file or folder, and the tree in which options may name variables."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {path}. Check the path.")
    try:
        if path.is_dir():
            return read_folder(path, options)
        return read_with_siblings(path, options) or _read_file(path, options, open_files)
    except PermissionError as error:
        raise ValueError(f"{error.filename} may not be read. Check its permissions.") from error


def _read_file(path: Path, options: Options, open_files: ExitStack) -> tuple[Recording, Any]:
    with path.open("rb") as file:
        head = file.read(4096)
    suffix = path.suffix.lower()
    if not head:
        raise ValueError("The file is empty. Copy or save it again.")
    if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
        return _read_hdf5(path, options, open_files)

    if head.startswith(b"\x93NUMPY"):
        tree = read_npy(path)
    elif head.startswith(b"PK\x03\x04"):
        tree = read_npz(path)
    elif re.match(rb"MATLAB \S+ MAT-file", head) or (suffix == ".mat" and b"\0" in head):
        try:
            tree = read_matlab(path)
        except MemoryError:
            raise
        except Exception as error:  # SciPy's parser fails in many ways on a broken file
            raise damaged("MATLAB", error) from error
    elif re.match(rb"\x80[\x02-\x05]", head) or suffix in (".pkl", ".pickle"):
        raise ValueError(PICKLE)
    elif suffix in _BINARY_SUFFIXES and not head.startswith(b"version https://git-lfs"):
        raise damaged(_BINARY_SUFFIXES[suffix], ValueError("it does not begin like one"))
    else:
        text = read_text(path, options.encoding)
        if ".json" not in path.name.lower() and not text.lstrip().startswith("{"):
            recording, columns = read_table(parse_table(text, options.decimal), options)
            _check_names(recording, path, options)
            if suffix == ".gdf" and isinstance(recording, Spikes) and not is_whole(recording.times):
                recording.ticks_per_second = 1e3  # as NEST writes them
            return recording, columns
        try:
            tree = as_tree(json.loads(text))
        except json.JSONDecodeError as error:
            raise damaged("JSON", error) from error
    return find_recording(tree, options), tree


def _read_hdf5(path: Path, options: Options, open_files: ExitStack) -> tuple[Recording, Any]:
    import h5py

    from rp_torch.data.io.formats.hdf5 import read_hdf5
    from rp_torch.data.io.layouts.nwb import read_intervals, read_units

    try:
        file = open_files.enter_context(h5py.File(path, "r"))
        is_nwb = "nwb_version" in file.attrs or path.suffix.lower() == ".nwb"
        if is_nwb and (spikes := read_units(file, options)) is not None:
            observed = {} if spikes.observed is None else {"obs_intervals": spikes.observed}
            return spikes, read_intervals(file) | observed
        tree = read_hdf5(file)
    except BlockingIOError as error:
        raise ValueError("Another program is writing to this file. Close it there.") from error
    except (OSError, KeyError, RuntimeError) as error:
        raise damaged("HDF5", error) from error
    try:
        return find_recording(tree, options, unasked=not is_nwb), tree
    except ValueError as error:
        if is_nwb and options.variable is None:
            raise ValueError(f"This NWB file has no units table with spikes. {error}") from None
        raise


def _check_names(recording: Recording, path: Path, options: Options) -> None:
    """Digits are the same in every code page, but letters are a guess."""
    names = [name for name in recording.unit_ids or () if not str(name).isascii()]
    if names and options.encoding is None and path.suffix != ".gz":
        data = path.read_bytes()
        if b"\0" not in data and "\ufffd" in data.decode(errors="replace"):
            warn(
                f"{path.name} is not UTF-8, so unit names such as {names[0]!r} were read as "
                "Windows-1252. If they are garbled, give encoding."
            )
