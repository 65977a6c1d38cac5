"""Recordings in memory. pynapple, neo and pandas objects are known by their attributes."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rp_torch.data.intervals import in_seconds
from rp_torch.data.io.formats.delimited import Table
from rp_torch.data.io.layouts.generic.metadata import time_axis
from rp_torch.data.io.layouts.generic.search import find_recording
from rp_torch.data.io.layouts.generic.tables import read_table
from rp_torch.data.io.tree import as_tree
from rp_torch.data.options import Options
from rp_torch.data.raster import Raster
from rp_torch.data.recording import Binned, Recording, Spikes
from rp_torch.data.units import UnitId, check_unit_ids, distinct_ids


def read_object(source: Any, options: Options) -> tuple[Recording, Any]:
    """The recording in an object, and the tree in which options may name variables."""
    if isinstance(source, Raster):
        ids = source.unit_ids if source.has_unit_names else None
        known = (ids, source.bin_size, source.times, source.trials, source.labels)
        return Binned(source.patterns.numpy(), 1, None, *known), {}
    if _is_from(source, "pynapple") and hasattr(source, "columns"):  # a TsdFrame
        bin_size, starts = time_axis(np.asarray(source.t), 1.0, centres=True)
        ids = distinct_ids(source.columns)
        return Binned(np.asarray(source.values), 1, None, ids, bin_size, starts), {}
    first = source[0] if isinstance(source, list | tuple) and source else source
    if _is_from(first, "pynapple", "neo", "quantities"):
        return read_trains(source), {}
    if hasattr(source, "columns") and hasattr(source, "to_numpy"):  # a data frame
        columns = [np.asarray(source[name]) for name in source.columns]
        return read_table(Table.from_columns(list(map(str, source.columns)), columns), options)
    tree = as_tree(source)
    return find_recording(tree, options), tree


def read_trains(source: Any) -> Spikes:
    """The spikes of a list or dict of spike trains, a `TsGroup`, a `Segment` or a `Block`."""
    if hasattr(source, "segments"):
        return _join_trials([read_trains(segment) for segment in source.segments])
    source = getattr(source, "spiketrains", source)
    if isinstance(source, str | bytes) or not isinstance(source, Iterable):
        raise ValueError(
            f"Expected an array of spike times for each unit, got a {type(source).__name__}. "
            "Read files with load_raster."
        )
    ids: tuple[UnitId, ...] | None
    if isinstance(source, Mapping):
        trains = [source[key] for key in source]
        ids = check_unit_ids(source.keys(), len(trains))
    else:
        is_one_train = hasattr(source, "t_stop") and hasattr(source, "rescale")
        trains = [source] if is_one_train or _is_from(source, "pynapple") else list(source)
        names = [getattr(train, "name", None) for train in trains]
        ids = distinct_ids(names) if names and all(isinstance(n, str) for n in names) else None

    spikes = Spikes.from_trains([_times(train) for train in trains], unit_ids=ids)
    if trains and all(_is_from(train, "pynapple", "neo", "quantities") for train in trains):
        spikes.ticks_per_second = 1.0
    if len(support := getattr(source, "time_support", ())) > 1:
        spikes.intervals = in_seconds(support)
    return spikes


def _times(train: Any) -> np.ndarray:
    times = as_tree(in_seconds(train))
    if not isinstance(times, np.ndarray) or times.dtype.kind not in "iuf":
        raise ValueError(
            f"Expected each unit's spike times as numbers, got {train!r:.60}. "
            "Read a matrix of 0s and 1s with load_raster."
        )
    if times.ndim == 0 or times.size not in (0, max(times.shape)):
        raise ValueError(
            f"Expected a vector of spike times for each unit, got shape {times.shape}. "
            "Pass a list of vectors; for a single unit, [times]."
        )
    return times


def _join_trials(trials: list[Spikes]) -> Spikes:
    if len({trial.n_neurons for trial in trials}) != 1:
        raise ValueError(
            "The block's segments do not hold the same number of spike trains, or there are "
            "none. Pass one segment."
        )
    if len(trials) == 1:
        return trials[0]
    return replace(
        trials[0],
        times=np.concatenate([trial.times for trial in trials]),
        columns=np.concatenate([trial.columns for trial in trials]),
        trials=np.repeat(np.arange(len(trials)), [len(trial.times) for trial in trials]),
        n_trials=len(trials),
    )


def _is_from(value: Any, *packages: str) -> bool:
    return any(cls.__module__.partition(".")[0] in packages for cls in type(value).__mro__)
