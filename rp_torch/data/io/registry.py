"""The table of formats, and the way from a path to a recording through it."""

import json
import os
import re
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from rp_torch.checks import warn
from rp_torch.data.errors import Alternative, ReadError, damaged, decoding
from rp_torch.data.io.formats import delimited, folders, hdf5, matlab, npy, octave, tables, zarr
from rp_torch.data.io.layouts import (
    alf,
    axion,
    klusters,
    nwb,
    phy,
    spikeinterface,
    suite2p,
    vendors,
)
from rp_torch.data.io.layouts.generic.search import find_recording
from rp_torch.data.io.source import Source
from rp_torch.data.io.tree import Tree, as_tree
from rp_torch.data.options import Options
from rp_torch.data.recording import Recording, Spikes, is_whole


@dataclass(frozen=True)
class Format:
    name: str
    marks: str  # how the format is recognized, in words
    rules: str  # how it is read; a format without rules is left out of the manual's table
    recognizes: Callable[[Source], bool]


@dataclass(frozen=True)
class Layout(Format):
    """What one program writes. `read` gives None if the options ask for something else in it."""

    read: Callable[[Source], Recording | None]


@dataclass(frozen=True)
class Container(Format):
    """A general file format, whose contents are searched unless they match a known layout."""

    unpack: Callable[[Source], Tree]


def _unpack_hdf5(source: Source) -> Tree:
    assert source.root is not None
    tree = source.root.read()
    return matlab.with_objects(tree, source.path) if source.head.startswith(b"MATLAB") else tree


def _is_zip(source: Source) -> bool:
    return source.head.startswith(b"PK\x03\x04")


def _is_json(source: Source) -> bool:
    is_named = ".json" in source.path.name.lower()
    return bool(source.text) and (is_named or source.text.lstrip().startswith("{"))


# fmt: off
#: In the order in which they are tried. `docs/data.md` shows this table.
FORMATS = (
    Layout(
        "Phy, Kilosort", "`spike_times.npy` and `spike_clusters.npy`",
        "At the rate in `params.py`. Phy's labels, or else Kilosort's",
        phy.is_sorting_or_part, phy.read_phy,
    ),
    Layout(
        "SpikeInterface", "A saved sorting or analyzer: folder, `.npz` or Zarr",
        "Its rate, ids and labels. A segment is a trial",
        spikeinterface.is_sorting_or_part, spikeinterface.read_folder,
    ),
    Layout(
        "suite2p", "`iscell` and `spks`, in a folder or `Fall.mat`",
        "The cells' `spks`, or `variable=\"F\"`, at each plane's rate `fs`. Needs `threshold`",
        suite2p.is_plane_or_part, suite2p.read_plane,
    ),
    Layout(
        "ALF", "`spikes.times.npy` and `spikes.clusters.npy`",
        "The latest revision, or the one whose folder is given. Labels from "
        "`clusters._phy_annotation`, or `clusters.metrics` (good: `label` is 1)",
        alf.is_alf_or_part, alf.read_alf,
    ),
    Layout(
        "Klusters, NeuroScope", "`.res` and `.clu` files",
        "At the rate in the `.xml`. Cluster 0 is noise, and 1 is mua",
        klusters.is_klusters, klusters.read_klusters,
    ),
    Layout(
        "Plexon, NeuroExplorer, Blackrock", "`.plx`, `.nex`, `.nev`",
        "By neo (extra `neo`). Unit 0 is unsorted, and 255 is noise",
        vendors.is_vendors, vendors.read_vendors,
    ),
    Layout(
        "NWB 2", "`nwb_version`, in HDF5 or Zarr",
        "The units table or the series of ROIs; `variable` picks any other",
        nwb.is_nwb, nwb.read_nwb,
    ),
    Layout(
        "neo", "NIX, or neo's `.mat`", "As a `Block` (extra `neo`)",
        vendors.is_nix, vendors.read_nix,
    ),
    Layout(
        "Axion", "A spike list with `Time (s)` and `Electrode`",
        "One well, such as `variable=\"B2\"`",
        axion.is_spike_list, axion.read_spike_list,
    ),
    Layout(
        "SpikeInterface", "a store with `unit_ids` and `spikes`", "",
        spikeinterface.is_store, spikeinterface.read_store,
    ),
    Layout(
        "SpikeInterface", "`unit_ids` and `spike_indexes_seg0`", "",
        spikeinterface.is_npz, spikeinterface.read_file,
    ),
    Layout("suite2p", "`iscell` and `spks`", "", suite2p.is_fall, suite2p.read_fall),
    Layout("neo", "a `block` of spike trains", "", vendors.is_neo_matlab, vendors.read_neo_matlab),
    Container(
        "MATLAB", "its header", "",
        lambda s: hdf5.is_hdf5(s.head) and s.head.startswith(b"MATLAB"), _unpack_hdf5,
    ),
    Container(
        "HDF5", "Its signature", "Searched. Other filters than gzip and LZF: extra `hdf5`",
        lambda s: hdf5.is_hdf5(s.head), _unpack_hdf5,
    ),
    Container(
        "Zarr", "`.zgroup` or `zarr.json`", "Searched (extra `zarr`)",
        lambda s: zarr.is_zarr(s.path), _unpack_hdf5,
    ),
    Container(
        "NumPy", "`.npy`, `.npz`", "Searched",
        lambda s: s.head.startswith(b"\x93NUMPY"), lambda s: npy.read_npy(s.path),
    ),
    Container(
        "Excel", "`.xlsx`", "Each sheet like text (extra `xlsx`)",
        lambda s: _is_zip(s) and tables.is_xlsx(s.path),
        lambda s: tables.read_xlsx(s.path, s.options),
    ),
    Container("NumPy", "a zip of arrays", "", _is_zip, lambda s: npy.read_npz(s.path, s.options)),
    Container(
        "Parquet", "Its signature", "Like text (extra `parquet`)",
        lambda s: s.head.startswith(b"PAR1") and not s.text,
        lambda s: tables.read_parquet(s.path, s.options),
    ),
    Container(
        "MATLAB", "`.mat`, up to v7.3", "Searched. Tables and strings: extra `matlab`",
        lambda s: matlab.is_matlab(s.path, s.head),
        lambda s: matlab.with_objects(matlab.read_matlab(s.path), s.path),
    ),
    Container(
        "Octave", "Text with `# name:` and `# type:`", "Searched",
        lambda s: octave.is_octave(s.text), lambda s: octave.read_octave(s.text, s.options),
    ),
    Container(
        "JSON", "`.json`, or a first `{`", "Searched",
        _is_json, lambda s: as_tree(json.loads(s.text)),
    ),
    Container(
        "Text", "Anything else in characters, also gzipped",
        "A matrix; rows of unit and time (NEST's `.gdf` in ms); a line or column of times a unit",
        lambda s: bool(s.text), lambda s: delimited.parse_table(s.text, s.options),
    ),
    Container(
        "Folder", "Any other", "Its `.npy` files and numbered text files are searched",
        lambda s: s.path.is_dir(), lambda s: folders.read_folder(s.path, s.options),
    ),
)
# fmt: on
_FOLDER_MARKS = (phy.is_sorting, spikeinterface.is_sorting, suite2p.is_plane, alf.is_alf)
_OWN_FILE = re.compile(r"[^.].*\.res(\.\d+)?|[^.]*\d[^.]*\.(npy|txt|csv)")  # a shank's or a unit's
_SUFFIXES = {".nwb": "NWB", ".h5": "HDF5", ".hdf5": "HDF5", ".npy": "NumPy", ".npz": "NumPy"}
_REFUSED = {  # by their first bytes
    rb"\Z": "The file is empty. Copy or save it again.",
    rb"\x80[\x02-\x05]": npy.PICKLE,
    rb"version https://git-lfs": "This is a Git LFS pointer. Fetch the data with 'git lfs pull'.",
    rb"\0\x05\x16\x07": (
        "This is a companion file that macOS leaves beside the real one, and holds no data. Give "
        "the file without '._' before its name."
    ),
    rb"Octave-1-[LB]": "Octave's binary format is not read. Save it with save -v7 or save -text.",
    rb"\xd0\xcf\x11\xe0": "Excel's old format is not read. Save the sheet as .xlsx or CSV.",
}


def open_source(path: Path, options: Options, open_files: ExitStack) -> Source:
    """Open a file or a folder. A recording in a subfolder is opened in place of the folder."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {path}. Check the path.")
    with decoding("recording"):
        source = Source(_locate(path) if path.is_dir() else path, options, open_files, _unpack)
        for mark, reason in _REFUSED.items():
            if not path.is_dir() and re.match(mark, source.head):
                raise ReadError(reason)
    if path.suffix.lower() in (".pkl", ".pickle"):
        raise ReadError(npy.PICKLE)
    return source


def recognize(source: Source) -> Format:
    """The first format whose marks the source has."""
    with decoding(_SUFFIXES.get(source.path.suffix.lower(), "recording")):
        return next(
            (row for row in FORMATS if isinstance(row, Layout) and row.recognizes(source)), None
        ) or _container(source)


def read_recording(source: Source) -> Recording:
    """By the rules of a known layout, or else by searching the contents."""
    row = recognize(source)
    with decoding(row.name):
        if isinstance(row, Layout) and (known := row.read(source)) is not None:
            return known
        if source.path.is_dir() and not source.tree:
            raise ReadError(
                "The folder has no spike_times.npy, as Phy and Kilosort write, no other known "
                "layout, and no .npy or text file for each unit. Give the path of the recording."
            )
        recording = find_recording(source.tree, source.options)
        if row.name == "Text":
            _check_names(recording, source)
    is_nest = source.path.suffix.lower() == ".gdf"
    if is_nest and isinstance(recording, Spikes) and not is_whole(recording.times):
        recording.ticks_per_second = 1e3
    return recording


def _container(source: Source) -> Container:
    kind = _SUFFIXES.get(source.path.suffix.lower()) if source.head else None
    with decoding(kind or "zip"):
        row = next((r for r in FORMATS if isinstance(r, Container) and r.recognizes(source)), None)
    if kind and (row is None or source.text):
        raise damaged(kind, "it does not begin like one")
    if row is None:
        names = dict.fromkeys(row.name for row in FORMATS if row.name != "Folder")
        raise ReadError(
            "The format is unknown. If neo opens it, pass the result; otherwise convert it to one "
            f"of these: {', '.join(names)}."
        )
    return row


def _unpack(source: Source) -> Tree:
    container = _container(source)
    with decoding(container.name):
        return container.unpack(source)


def _locate(folder: Path) -> Path:
    """The folder itself, unless it only holds a known layout up to three levels down."""
    if zarr.is_zarr(folder) or any(is_marked(folder) for is_marked in _FOLDER_MARKS):
        return folder
    below = sorted(path for depth in (1, 2, 3) for path in folder.glob("[!.]*/" * depth))
    below = [path for path in below if not alf.is_revision(path)]  # read with the folder above
    has_own = any(_OWN_FILE.fullmatch(path.name) for path in folder.iterdir())
    for is_marked in (phy.is_sorting,) if has_own else _FOLDER_MARKS:
        found = [path for path in below if os.access(path, os.X_OK) and is_marked(path)]
        found = [path for path in found if path.name == "combined"] or found  # suite2p's planes
        if len(found) > 1:
            names = ", ".join(str(path.relative_to(folder)) for path in found)
            raise ReadError(
                f"The folder holds several sortings or planes: {names}. Give the path of one.",
                alternatives=[
                    Alternative({"path": str(p)}, str(p.relative_to(folder))) for p in found
                ],
            )
        if found:
            return found[0]
    return folder


def _check_names(recording: Recording, source: Source) -> None:
    """Warn if unit names were decoded with a guessed code page. Digits are the same in all."""
    names = [name for name in recording.unit_ids or () if not str(name).isascii()]
    if names and source.options.encoding is None and source.path.suffix != ".gz":
        data = source.path.read_bytes()
        if b"\0" not in data and "\ufffd" in data.decode(errors="replace"):
            warn(
                f"{source.path.name} is not UTF-8, so unit names such as {names[0]!r} were read "
                "as Windows-1252. If they are garbled, give encoding.",
                "encoding",
            )
