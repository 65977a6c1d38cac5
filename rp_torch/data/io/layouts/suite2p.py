"""suite2p: a plane's folder, or `Fall.mat`.

`spks`, `F` and `Fneu` are ROIs × frames. The first column of `iscell` says which ROIs are cells,
and `fs` in the settings is the frame rate of one plane.
"""

from pathlib import Path

import numpy as np

from rp_torch.data.errors import Alternative, ReadError
from rp_torch.data.io.formats.npy import pickled_number, read_npy
from rp_torch.data.io.source import Source
from rp_torch.data.io.tree import Tree, dense, is_numeric
from rp_torch.data.quality import quality_among
from rp_torch.data.recording import Binned

TRACES = {
    "spks": "deconvolved activity",
    "F": "fluorescence",
    "Fneu": "neuropil fluorescence",
    "F_chan2": "fluorescence in the second channel",
}
_SETTINGS = ("ops", "settings")


def is_plane(folder: Path) -> bool:
    return (folder / "iscell.npy").is_file() and any(
        (folder / f"{name}.npy").is_file() for name in TRACES
    )


def is_plane_or_part(source: Source) -> bool:
    parts = {f"{name}.npy" for name in (*TRACES, *_SETTINGS, "iscell", "stat")}
    return (source.path.is_dir() or source.path.name in parts) and is_plane(source.folder)


def is_fall(source: Source) -> bool:
    tree = source.tree
    return isinstance(tree, dict) and "iscell" in tree and bool(TRACES.keys() & tree.keys())


def read_plane(source: Source) -> Binned | None:
    files = {name: source.folder / f"{name}.npy" for name in (*TRACES, "iscell", *_SETTINGS)}
    tree: dict[str, Tree] = {
        name: {"fs": pickled_number(path, "fs")} if name in _SETTINGS else read_npy(path)
        for name, path in files.items()
        if path.is_file()
    }
    return _read(
        tree, source.options.variable or (TRACES.get(source.path.stem) and source.path.stem)
    )


def read_fall(source: Source) -> Binned | None:
    return _read(source.tree, source.options.variable)


def _read(tree: dict[str, Tree], variable: str | None) -> Binned | None:
    present = [name for name in TRACES if is_numeric(tree.get(name)) and tree[name].ndim == 2]
    if not present or variable not in (None, *present):
        return None
    name = variable or present[0]
    values, iscell = tree[name], dense(tree["iscell"])
    iscell = iscell.T if iscell.shape[:1] == (1,) and iscell.size > 2 else iscell
    axis = int(len(iscell) != values.shape[0] and len(iscell) == values.shape[1])
    binned = Binned(values, axis, notes=[f"suite2p's {name!r}"])
    binned.quality = quality_among({"iscell": iscell}, values.shape[axis])
    if binned.quality is None and iscell.size:
        if len(iscell) > values.shape[axis]:  # someone has already taken the cells out
            return None
        raise ReadError(
            f"iscell does not give a 0 or 1 for each of the {values.shape[axis]} ROIs of {name}. "
            "Take both from the same run of suite2p."
        )
    for settings in (tree.get(key) for key in _SETTINGS):
        rate = np.ravel(settings.get("fs", ()) if isinstance(settings, dict) else ())
        if rate.size == 1 and rate.dtype.kind in "iuf" and 0 < rate[0] < np.inf:
            binned.bin_size = binned.bin_size or 1 / float(rate[0])
    binned.alternatives = [Alternative({"variable": k}, TRACES[k]) for k in present if k != name]
    return binned
