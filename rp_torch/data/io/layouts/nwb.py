"""Neurodata Without Borders 2: the units table, series of activity, and tables of trials."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from rp_torch.data.errors import Alternative, ReadError, damaged
from rp_torch.data.intervals import intersect, merge
from rp_torch.data.io.layouts.generic.metadata import time_axis
from rp_torch.data.io.layouts.generic.search import find_recording
from rp_torch.data.io.source import Source
from rp_torch.data.io.tree import Node, Ragged, Series, Tree, dense, is_numeric, readable, steps
from rp_torch.data.options import Options
from rp_torch.data.quality import Quality, group_of, names_quality, quality_among, worst_of
from rp_torch.data.recording import Binned, Recording, Spikes
from rp_torch.data.units import distinct_ids, find_units

_INTERPOLATIONS = {"step": "step", "continuous": "linear"}  # by a series' `continuity`


def is_nwb(source: Source) -> bool:
    root = source.root
    return root is not None and (
        root.attribute("nwb_version") is not None or source.path.suffix.lower() == ".nwb"
    )


def read_nwb(source: Source) -> Recording:
    """`/units`, or else the one table of units or series of ROIs; `variable` picks another."""
    root, options = source.root, source.options
    assert root is not None
    source.scopes = [partial(_tables, root), partial(_measurements, root)]
    path = steps(str(options.variable or ""))
    path = path[:-1] if path[-1:] in (["data"], ["spike_times"]) else path

    groups: dict[str, Node] = {}
    if options.variable is None and "units" in root.members and _is_units(root.members["units"]):
        found = {"units": root.members["units"]}
    else:
        groups = {name: node for name, node in _walk(root) if _is_units(node) or _is_series(node)}
        if path:
            found = {name: node for name, node in groups.items() if steps(name) == path}
            found = found or {k: v for k, v in groups.items() if steps(k)[-len(path) :] == path}
        else:
            found = {name: node for name, node in groups.items() if _is_units(node)}
            found = found or {k: v for k, v in groups.items() if "rois" in v.members}
    if len(found) > 1:
        raise ReadError(
            f"It has the recordings {list(found)}. Choose one with variable.",
            "variable",
            alternatives=[_alternative(name, node) for name, node in found.items()],
        )
    if not found:
        source.scopes.insert(0, lambda: source.tree)
        try:
            return find_recording(source.tree, options, unasked=False)
        except ReadError as error:
            if options.variable is None:
                error.args = (f"This NWB file has no units table with spikes. {error}",)
            raise

    [(name, node)] = found.items()
    recording: Recording
    invalid = _bounds(root, "invalid_times")
    if _is_units(node):
        recording = spikes = _read_units(root, node, options)
        if (valid := _valid(spikes, invalid)) is not None:
            source.scopes[0] = lambda: _tables(root) | {"obs_intervals": valid}
    else:
        recording = _read_activity(node, options)
        source.scopes.append(lambda: source.tree)
    recording.invalid = invalid
    if options.trials is None and options.events is None and "intervals" in root.members:
        recording.alternatives += [
            Alternative({"trials": table}, f"its {len(bounds):,} rows as trials")
            for table in root.members["intervals"].members
            if table != "invalid_times" and (bounds := _bounds(root, table)) is not None
        ]
    if name != "units":
        recording.notes.append(f"variable {name!r}")
    if not groups and "processing" in root.members:
        groups = dict(_walk(root.members["processing"], "processing/"))
    recording.alternatives += [
        _alternative(other, group)
        for other, group in groups.items()
        if other != name and (_is_units(group) or "rois" in group.members)
    ]
    return recording


def describe_units(source: Source) -> list[tuple[str, str]]:
    """The name and the columns of each table of units."""
    tables = _walk(source.root) if source.root else ()
    return [(name, f"with {', '.join(node.members)}") for name, node in tables if _is_units(node)]


def _alternative(name: str, node: Node) -> Alternative:
    return Alternative({"variable": name}, "a units table" if _is_units(node) else "a series")


def _walk(group: Node, prefix: str = "") -> Iterator[tuple[str, Node]]:
    for name, node in group.members.items():
        if node.is_group and name != "specifications":
            yield prefix + name, node
            yield from _walk(node, f"{prefix}{name}/")


def _is_units(node: Node) -> bool:
    return {"spike_times", "spike_times_index"} <= node.members.keys()


def _is_series(node: Node) -> bool:
    return "data" in node.members and bool({"timestamps", "starting_time"} & node.members.keys())


def _array(group: Node, name: str) -> np.ndarray:
    return dense(readable(group.members[name].read()))


def _values(table: Node, column: str) -> Tree:
    """All of a column's values. `EnumData` stores each as a position among its `elements`."""
    node = table.members[column]
    elements = node.follow("elements")
    return node.read() if elements is None else dense(readable(elements.read()))[node.read()]


def _index_of(table: Node, column: str) -> str | None:
    """The column that divides this one into rows, if it is ragged."""
    index = table.members.get(f"{column}_index")
    is_index = index is not None and index.attribute("neurodata_type") != "VectorData"
    return f"{column}_index" if is_index else None


def _ragged(table: Node, column: str) -> list[np.ndarray]:
    """Each row's part of a column, which ends where its index says. An index may have an index."""
    values = dense(readable(_values(table, column)))
    edges, index = None, f"{column}_index"
    while index:
        ends = _array(table, index).astype(np.int64)
        count = len(values if edges is None else edges)
        if (np.diff(ends, prepend=0) < 0).any() or ends.max(initial=0) != count:
            raise ReadError(f"{index} does not match {column}. Export the file again.")
        edges = ends if edges is None else np.r_[0, edges][ends]
        index = _index_of(table, index) or ""
    return np.split(values, np.asarray(edges)[:-1])


def _quality(table: Node, rows: np.ndarray) -> Quality | None:
    plain = {}
    for name, values in _columns(table, names_quality).items():
        if isinstance(values, Ragged):  # several labels for a unit
            values = np.array([worst_of(list(map(str, row.flat))) for row in values.rows])
        if isinstance(values, np.ndarray) and values.shape[:1] > (rows.max(initial=0),):
            plain[name] = values[rows]
    return quality_among(plain, len(rows))


def _read_units(root: Node, table: Node, options: Options) -> Spikes:
    trains = _ragged(table, "spike_times")
    ids = distinct_ids(_array(table, "id")) if "id" in table.members else None
    if ids is not None and len(ids) != len(trains):
        raise damaged("NWB", f"{len(ids)} ids for {len(trains)} units")
    spikes = Spikes.from_trains(trains, ids, 1.0)
    spikes.quality = _quality(table, np.arange(len(trains)))
    rows = np.arange(len(trains))
    if options.units is not None:
        rows = find_units(ids or range(len(trains)), options.units)
    elif spikes.quality is not None:
        is_wanted = [group_of(label) in options.cluster_groups for label in spikes.quality.labels]
        rows = rows[is_wanted] if any(is_wanted) else rows
    spikes.listed_trials = _bounds(root, "trials")
    spikes.observed = _observed(table, rows)
    return spikes


def _bounds(root: Node, name: str) -> np.ndarray | None:
    """The rows `[intervals, 2]` of a table under `/intervals`, if there are any."""
    table = root.members["intervals"].members.get(name) if "intervals" in root.members else None
    if table is None or not {"start_time", "stop_time"} <= table.members.keys():
        return None
    bounds = np.column_stack([_array(table, key) for key in ("start_time", "stop_time")])
    return bounds if bounds.size else None


def _observed(table: Node, rows: np.ndarray) -> np.ndarray | None:
    """The intervals in which all these units were observed; None if the file does not say."""
    if "obs_intervals_index" not in table.members:
        return None
    intervals = _ragged(table, "obs_intervals")
    limits = [intervals[row] for row in rows if intervals[row].size]
    return intersect(limits) if limits else None


def _valid(spikes: Spikes, invalid: np.ndarray | None) -> np.ndarray | None:
    """The observed time without what is invalid."""
    if invalid is None:
        return spikes.observed
    whole = np.array([[spikes.times.min(initial=0), spikes.times.max(initial=0)]])
    between = np.r_[-np.inf, merge(invalid).ravel(), np.inf].reshape(-1, 2)
    observed = whole if spikes.observed is None else spikes.observed
    return intersect([observed, between]) if observed.size else observed


def _read_activity(series: Node, options: Options) -> Binned:
    """Time is the first axis, unless the ROIs or the time stamps show that it was transposed."""
    values = _data(series, scaled=options.threshold is not None)
    if not is_numeric(values) or not 1 <= values.ndim <= 3 or not values.size:
        raise ReadError("That series holds no matrix of activity. Check variable.", "variable")
    values = dense(values)[:, None] if values.ndim == 1 else values
    binned = Binned(values)
    if values.ndim == 3:
        return binned
    rois = _array(series, "rois") if "rois" in series.members else None
    stamps = _array(series, "timestamps") if "timestamps" in series.members else None
    n_bins, n_neurons = values.shape
    is_transposed = n_bins != n_neurons and (
        (rois is not None and len(rois) == n_bins)
        or (stamps is not None and len(stamps) == n_neurons)
    )
    axis = int(not is_transposed) if options.neuron_axis is None else options.neuron_axis % 2
    binned.neuron_axis = axis
    if stamps is not None:
        binned.bin_size, binned.times = time_axis(stamps, options.ticks_per_second or 1.0)
    elif rate := _rate(series):
        binned.bin_size = options.matrix_bin_size or 1 / rate
        binned.times = _start(series) + np.arange(values.shape[1 - axis]) * binned.bin_size
    if rois is not None and (table := series.members["rois"].follow("table")) is not None:
        binned.unit_ids = distinct_ids(_array(table, "id")[rois])
        binned.quality = _quality(table, rois)
    return binned


def _rate(series: Node) -> float:
    rate = series.members["starting_time"].attribute("rate")
    return float(rate) if rate is not None and 0 < rate < np.inf else 0.0


def _start(series: Node) -> float:
    return float(_array(series, "starting_time").item())


def _data(series: Node, *, scaled: bool) -> Tree:
    """A series' stored numbers or, if `scaled`, those times its factors plus `offset`."""
    data = series.members["data"]
    values = readable(data.read())
    if not scaled:
        return values
    conversion, offset = data.attribute("conversion"), data.attribute("offset")
    is_scaled = conversion is not None and 0 < abs(conversion) != 1
    if is_numeric(values) and "channel_conversion" in series.members:
        factors = _array(series, "channel_conversion")  # along axis 1
        values = dense(values) * factors.reshape(-1, *[1] * (values.ndim - 2))
    if not is_numeric(values) or not (is_scaled or offset):
        return values
    return dense(values) * float(conversion if is_scaled else 1) + float(offset or 0)


def _samples(series: Node) -> tuple[np.ndarray, np.ndarray]:
    values = dense(_data(series, scaled=True))
    if "timestamps" in series.members:
        return _array(series, "timestamps"), values
    if not (rate := _rate(series)):
        raise damaged("NWB", "a series has neither time stamps nor a rate")
    return _start(series) + np.arange(len(values)) / rate, values


def _intervals(series: Node) -> list[np.ndarray]:
    """The rows `[start, stop]` of each kind k in an `IntervalSeries`: k starts it, −k ends it."""
    times, marks = _samples(series)
    kinds = []
    for kind in np.unique(np.abs(marks[marks != 0])):
        starts, stops = times[marks == kind], times[marks == -kind]
        stops = np.r_[stops, np.nan] if len(starts) == len(stops) + 1 else stops  # it never ended
        if len(starts) != len(stops) or (stops < starts).any():
            raise damaged("NWB", "the starts and ends of an IntervalSeries do not pair up")
        kinds.append(np.column_stack([starts, stops]))
    return kinds or [np.empty((0, 2))]


def _all_intervals(series: Node) -> np.ndarray:
    bounds = np.concatenate(_intervals(series))
    return bounds[np.argsort(bounds[:, 0])]


def _states(series: Node) -> tuple[np.ndarray, np.ndarray]:
    """An `IntervalSeries` from the session's start: 1 within an interval, in a column a kind."""
    times = np.union1d(0.0, _samples(series)[0])
    begun_and_ended = [
        [np.searchsorted(edges, times, "right") for edges in bounds.T]
        for bounds in _intervals(series)
    ]
    states = np.column_stack([begun > ended for begun, ended in begun_and_ended]).astype(int)
    return times, states[:, 0] if states.shape[1] == 1 else states


def _columns(table: Node, is_wanted: Callable[[str], bool] = bool) -> dict[str, Tree]:
    indexes = {name: _index_of(table, name) for name in table.members}
    return {
        name: Ragged(_ragged(table, name)) if indexes[name] else _values(table, name)
        for name, node in table.members.items()
        if is_wanted(name)
        and not node.is_group
        and not name.startswith("timeseries")  # links to series
        and name not in indexes.values()
        and not (name.endswith("_elements") and name.removesuffix("_elements") in indexes)
    }


def _tables(root: Node) -> dict[str, Tree]:
    """The tables of trials, epochs, stimuli and events."""
    return {
        name: _columns(table)
        for group in ("events", "intervals")
        if group in root.members
        for name, table in root.members[group].members.items()
        if table.is_group
    }


def _measurements(root: Node) -> dict[str, Tree]:
    """Every series, and the tables of intervals in other places."""
    found: dict[str, Tree] = {}
    for name, node in _walk(root):
        if _is_series(node) and node.attribute("neurodata_type") == "IntervalSeries":
            found[name] = Series(partial(_states, node), "step", partial(_all_intervals, node))
        elif _is_series(node):
            continuity = str(node.members["data"].attribute("continuity"))
            found[name] = Series(partial(_samples, node), _INTERPOLATIONS.get(continuity))
        elif "start_time" in node.members and not name.startswith("intervals/"):
            found[name] = _columns(node)
    return found
