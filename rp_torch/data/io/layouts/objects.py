"""Recordings in memory. pynapple, neo and pandas objects are known by their attributes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from rp_torch.checks import warn
from rp_torch.data.errors import ReadError
from rp_torch.data.intervals import intersect, merge
from rp_torch.data.io.formats.tables import read_frame
from rp_torch.data.io.layouts.generic.metadata import time_axis
from rp_torch.data.io.layouts.generic.search import find_recording
from rp_torch.data.io.names import ticks_in
from rp_torch.data.io.tree import Table, Tree, as_tree
from rp_torch.data.options import Options
from rp_torch.data.patterns import is_frame
from rp_torch.data.quality import names_quality, quality_among
from rp_torch.data.raster import Raster
from rp_torch.data.recording import Binned, Recording, Spikes
from rp_torch.data.seconds import bounds_in_seconds, in_seconds, is_time_quantity
from rp_torch.data.units import UnitId, abridge, check_unit_ids, distinct_ids

Foreign: TypeAlias = Any  # an object of a library that is never imported here


def read_object(source: Foreign, options: Options) -> tuple[Recording, Tree]:
    """The recording in an object, and the tree in which options may name variables."""
    if isinstance(source, Raster):
        ids = source.unit_ids if source.has_unit_names else None
        known = (ids, source.bin_size, source.times, source.trials, source.labels)
        return Binned(source.counts.numpy(), 1, None, *known), {}
    if _is_from(source, "pynapple") and hasattr(source, "columns"):  # a TsdFrame
        return _read_tsd_frame(source, options)
    first = source[0] if isinstance(source, list | tuple) and source else source
    if isinstance(source, dict) and source and all(map(_is_train, source.values())):
        first = next(iter(source.values()))
    if _is_from(first, "pynapple", "neo", "quantities"):
        return read_trains(source), epochs_and_events(source)
    if isinstance(source, dict) and not options.ticks_per_second:
        timed = [k for k, v in source.items() if is_time_quantity(v) and not ticks_in(str(k))]
        source = source | {key: in_seconds(source[key]) for key in timed}
    tree = read_frame(source) if is_frame(source) else as_tree(source)
    return find_recording(tree, options), tree


def epochs_and_events(source: Foreign) -> dict[str, Tree]:
    """Those of a neo `Segment`, or of a `Block` with one, as tables by name."""
    segments = getattr(source, "segments", [source])
    tables: dict[str, Tree] = {}
    for kind in ("events", "epochs") if len(segments) == 1 else ():
        for marks in getattr(segments[0], kind, ()):
            table = {"times": in_seconds(marks)}
            if kind == "epochs":
                table["start_time"], table["stop_time"] = bounds_in_seconds(marks).T
            if len(marks.labels):
                table["labels"] = as_tree(marks.labels)
            name = str(marks.name or kind)
            tables[f"{name}_{len(tables)}" if name in tables else name] = table
    return tables


def _read_tsd_frame(frame: Foreign, options: Options) -> tuple[Binned, Table]:
    table = Table(np.asarray(frame.values), list(map(str, frame.columns)))
    kept = np.array([name not in options.covariate_variables for name in table.header or ()])
    bin_size, starts = time_axis(np.asarray(frame.t), 1.0, centres=True)
    values = table.values if kept.all() else table.values[:, kept]
    return Binned(values, 1, None, distinct_ids(frame.columns[kept]), bin_size, starts), table


def read_trains(source: Foreign) -> Spikes:
    """The spikes of a list or dict of spike trains, a `TsGroup`, a `Segment` or a `Block`."""
    segments = getattr(source, "segments", None)
    if isinstance(source, list | tuple) and source and hasattr(source[0], "spiketrains"):
        segments = source
    if segments is not None:
        return _join_segments([read_trains(segment) for segment in segments])
    source = [source] if type(source).__name__ == "Ts" else getattr(source, "spiketrains", source)
    if isinstance(source, str | bytes) or not isinstance(source, Iterable):
        raise ReadError(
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
        ids = _names(trains)

    times = [_times(train) for train in trains]
    spikes = Spikes.from_trains(times, ids)
    if trains and all(_is_from(train, "pynapple", "neo", "quantities") for train in trains):
        spikes.ticks_per_second = 1.0
        spikes.quality = quality_among(_metadata(source, trains), len(trains))
        if hasattr(source, "time_support"):
            _state_support(spikes, [in_seconds(source.time_support)], [spikes.times])
        elif all(map(_is_train, trains)):
            _state_support(spikes, list(map(_support, trains)), times)
    return spikes


def _names(trains: Sequence[Foreign]) -> tuple[UnitId, ...] | None:
    """Their names or, where a reader names all the units of a channel alike, their ids."""
    names = [getattr(train, "name", None) for train in trains]
    if names and all(isinstance(name, str) for name in names) and (ids := distinct_ids(names)):
        return ids
    for key in ("unit_id", "id"):
        names = [getattr(train, "annotations", {}).get(key) for train in trains]
        if names and all(name is not None for name in names) and (ids := distinct_ids(names)):
            return ids
    return None


def _metadata(source: Foreign, trains: Sequence[Foreign]) -> dict[str, np.ndarray]:
    """pynapple's columns or neo's annotations that may hold a quality label for each unit."""
    if hasattr(source, "metadata_columns"):
        columns = {name: list(source.get_info(name)) for name in source.metadata_columns}
    else:
        notes = [getattr(train, "annotations", {}) for train in trains]
        columns = {key: [note.get(key, "") for note in notes] for key in set().union(*notes)}
    return {
        name: np.array(values)
        for name, values in sorted(columns.items())
        if names_quality(name) and all(map(np.isscalar, values))
    }


def _support(train: Foreign) -> np.ndarray:
    if hasattr(train, "time_support"):
        return np.reshape(in_seconds(train.time_support), (-1, 2))
    return np.array([[in_seconds(train.t_start), in_seconds(train.t_stop)]])


def _state_support(spikes: Spikes, supports: list[np.ndarray], times: list[np.ndarray]) -> None:
    """Record when any unit was observed, which is binned, and when all were, which is checked.

    A time support that starts at the first spike or ends at the last is the library's default, and
    says nothing about that end of the recording.
    """
    stated = [(s, t) for s, t in zip(supports, times, strict=True) if s.size]
    limits = [_without_ends_at_spikes(s, t, (-np.inf, np.inf)) for s, t in stated]
    if not any(np.isfinite(limit).any() for limit in limits):
        return
    union = merge(np.concatenate([support for support, _ in stated]))
    spikes.observed = intersect(limits)
    if len(union) > 1:
        spikes.intervals = union
    else:
        spikes.spans = _without_ends_at_spikes(union, spikes.times, (np.nan, np.nan))


def _without_ends_at_spikes(
    support: np.ndarray, times: np.ndarray, instead: tuple[float, float]
) -> np.ndarray:
    if len(support) > 1 or not times.size:
        return support
    return np.where(np.abs(support - [times.min(), times.max()]) < 1e-9, instead, support)


def _times(train: Foreign) -> np.ndarray:
    times = as_tree(in_seconds(train))
    if not isinstance(times, np.ndarray) or times.dtype.kind not in "iuf":
        raise ReadError(
            f"Expected each unit's spike times as numbers, got {train!r:.60}. "
            "Read a matrix of 0s and 1s with load_raster."
        )
    if times.ndim == 0 or times.size not in (0, max(times.shape)):
        raise ReadError(
            f"Expected a vector of spike times for each unit, got shape {times.shape}. "
            "Pass a list of vectors; for a single unit, [times]."
        )
    return times


def _join_segments(segments: list[Spikes]) -> Spikes:
    """Each segment is a trial."""
    if len(segments) == 1:
        return segments[0]
    _match_units(segments)
    unstated = np.full((1, 2), np.nan)
    return replace(
        segments[0],
        times=np.concatenate([segment.times for segment in segments]),
        columns=np.concatenate([segment.columns for segment in segments]),
        trials=np.repeat(np.arange(len(segments)), [len(segment.times) for segment in segments]),
        n_trials=len(segments),
        spans=np.concatenate([unstated if s.spans is None else s.spans for s in segments]),
        intervals=None,
        observed=None,
    )


def _match_units(segments: list[Spikes]) -> None:
    """Put the units of all segments in the order of the first, by name where they have names."""
    names = [set(segment.unit_ids or ()) for segment in segments]
    if segments and (common := set.intersection(*names)):
        order = [unit for unit in segments[0].unit_ids or () if unit in common]
        if others := sorted(set.union(*names) - common, key=str):
            warn(
                f"The units {abridge(others)} are not in every segment, and were left out. To "
                "keep them, pass one segment, or add an empty train where a unit was silent."
            )
        for segment in segments:
            kept = np.array([unit in common for unit in segment.unit_ids or ()])
            segment.keep(kept)
            segment.columns = np.array([order.index(u) for u in segment.unit_ids or ()])[
                segment.columns
            ]
    elif len({segment.n_neurons for segment in segments}) != 1:
        raise ReadError(
            "The block's segments do not hold the same number of spike trains, or there are "
            "none. Pass one segment."
        )
    elif all(names):
        warn(
            "No unit has the same name in every segment, so units were matched by position. "
            "Name them alike to confirm that, or pass one segment."
        )


def _is_train(value: object) -> bool:
    has_span = hasattr(value, "time_support") or hasattr(value, "t_stop")
    return has_span and _is_from(value, "pynapple", "neo")


def _is_from(value: object, *packages: str) -> bool:
    return any(cls.__module__.partition(".")[0] in packages for cls in type(value).__mro__)
