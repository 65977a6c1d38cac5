"""The sortings that SpikeInterface saves: as a folder, an `.npz` file or a Zarr store.

Each segment counts samples from its own start, and becomes a trial.
"""

import json
from pathlib import Path

import numpy as np

from rp_torch.checks import warn
from rp_torch.data.errors import damaged
from rp_torch.data.io.formats.encodings import decode
from rp_torch.data.io.formats.npy import read_npy, read_npz
from rp_torch.data.io.source import Source
from rp_torch.data.io.tree import Tree, Unreadable
from rp_torch.data.io.variables import as_array
from rp_torch.data.quality import is_automatic, names_quality, quality_among
from rp_torch.data.recording import Spikes
from rp_torch.data.units import distinct_ids

_INFO, _VECTOR, _CACHE = "numpysorting_info.json", "spikes.npy", "sorting_cached.npz"


def is_sorting(folder: Path) -> bool:
    return (folder / _INFO).is_file() or (folder / _CACHE).is_file()


def is_sorting_or_part(source: Source) -> bool:
    is_part = source.path.name in (_INFO, _VECTOR, _CACHE)
    return (is_part or source.path.is_dir()) and is_sorting(source.folder)


def is_npz(source: Source) -> bool:
    marks = {"unit_ids", "spike_indexes_seg0", "spike_labels_seg0"}
    return isinstance(source.tree, dict) and marks <= source.tree.keys()


def is_store(source: Source) -> bool:
    """A sorting's own store, or that of an analyzer."""
    if source.root is None:
        return False
    group = source.root.members.get("sorting", source.root)
    spikes = group.members.get("spikes")
    return "unit_ids" in group.members and spikes is not None and "unit_index" in spikes.members


def read_folder(source: Source) -> Spikes:
    folder = source.folder
    paths = sorted((folder / "properties").glob("[!.]*.npy"))
    properties = {path.stem: read_npy(path) for path in paths if names_quality(path.stem)}
    if not (folder / _INFO).is_file():
        return _from_segments(read_npz(folder / _CACHE, source.options), properties)
    info = json.loads(decode((folder / _INFO).read_bytes()))
    vector = read_npy(folder / _VECTOR)
    return _sorting(info | {"properties": properties}, vector, vector["segment_index"])


def read_file(source: Source) -> Spikes | None:
    return _from_segments(source.tree, {}) if source.options.variable is None else None


def read_store(source: Source) -> Spikes:
    assert source.root is not None
    tree = source.root.members.get("sorting", source.root).read()
    slices = as_array(tree["spikes"]["segment_slices"])
    segments = np.searchsorted(slices[:, 1], np.arange(tree["spikes"]["unit_index"].size), "right")
    return _sorting(tree, tree["spikes"], segments)


def _from_segments(tree: dict[str, Tree], properties: dict[str, Tree]) -> Spikes:
    count = sum(key.startswith("spike_indexes_seg") for key in tree)
    times, labels = (
        [as_array(tree[f"spike_{kind}_seg{k}"]).ravel() for k in range(count)]
        for kind in ("indexes", "labels")
    )
    ids = as_array(tree["unit_ids"]).ravel()
    named = np.concatenate([part for part in labels if part.size] or [ids[:0]])
    if not np.isin(named, ids).all():
        raise damaged("SpikeInterface", "some spikes belong to none of its unit_ids")
    order = np.argsort(ids)
    vector = {
        "sample_index": np.concatenate(times),
        "unit_index": order[np.searchsorted(ids, named, sorter=order)],
    }
    segments = np.repeat(np.arange(count), list(map(len, times)))
    return _sorting(tree | {"properties": properties}, vector, segments)


def _sorting(info: dict[str, Tree], vector: dict[str, Tree], segments: np.ndarray) -> Spikes:
    ids = distinct_ids(as_array(info["unit_ids"]).ravel())
    times, units = as_array(vector["sample_index"]), as_array(vector["unit_index"])
    rate = float(np.ravel(info["sampling_frequency"])[0]) if "sampling_frequency" in info else None
    is_sound = len(times) == len(units) and units.dtype.kind in "iu" and 0 < (rate or 1) < np.inf
    if not ids or not is_sound or not ((units >= 0) & (units < len(ids))).all():
        raise damaged("SpikeInterface", "its spikes, units and rate do not fit together")
    spikes = Spikes(times, units.astype(np.intp), len(ids), ids, rate)
    spikes.notes += [f"sampled at {rate:g} Hz"] if rate else []
    properties = {k: v for k, v in info.get("properties", {}).items() if isinstance(v, np.ndarray)}
    spikes.quality = quality_among(properties, len(ids))
    lost = [k for k, v in info.get("properties", {}).items() if isinstance(v, Unreadable)]
    if lost := [k for k in lost if names_quality(k) and not (spikes.quality and is_automatic(k))]:
        warn(
            f"The unit properties {lost} are pickled, so any labels in them were not read. Save "
            "them as text, with set_property(name, values.astype(str)), or pick units.",
            "units",
        )
    filled, trials = np.unique(segments, return_inverse=True)
    if len(filled) > 1:
        spikes.trials, spikes.n_trials = trials, len(filled)
        spikes.spans = np.full((len(filled), 2), np.nan)
        spikes.notes.append(f"each of {len(filled)} segments a trial")
    return spikes
