"""What a table holds: a row for each spike, a matrix, or a list of times for each unit."""

import math
import re
from collections.abc import Iterable
from functools import partial

import numpy as np

from rp_torch.checks import warn
from rp_torch.data.errors import ReadError
from rp_torch.data.io.layouts.generic.arrays import (
    MAX_ROW_WIDTH,
    Candidate,
    holds_counts,
    holds_small_counts,
    padded_trains,
    rises,
    rises_evenly,
    train_axis,
)
from rp_torch.data.io.layouts.generic.metadata import time_axis
from rp_torch.data.io.layouts.generic.spike_tables import (
    Roles,
    find_roles,
    spikes_from_rows,
    with_one_unit,
)
from rp_torch.data.io.names import role_of, suggests_spikes, ticks_in
from rp_torch.data.io.tree import Table
from rp_torch.data.options import Options
from rp_torch.data.recording import Binned, Recording, Spikes, is_whole
from rp_torch.data.units import UnitId, abridge, distinct_ids

_INDEX_HEADINGS = ("", "index", "unnamed: 0")  # above the row numbers that pandas and R write

Columns = dict[str, np.ndarray]
Names = dict[int, Iterable[object] | None]  # for each axis, the units' names if it holds them


def table_candidate(name: str, table: Table, options: Options) -> Candidate:
    """A sheet or a MATLAB table. Most describe trials, so it is plausible only by its names."""
    roles = set(map(role_of, table.header or ()))
    is_spikes = "time" in roles and bool(roles & {"unit", "electrode"})
    is_activity = suggests_spikes(name) and not table.text and holds_counts(table.values)
    description = f"{' × '.join(map(str, table.values.shape))} table"
    read = partial(read_table, table, options)
    return Candidate(
        name, description, table.values.size, is_spikes or is_activity, read, may_be_activity=True
    )


def read_table(table: Table, options: Options) -> Recording:
    _promote_numbered_header(table)
    columns = table.columns
    if options.columns is None:
        for i, (name, values) in enumerate(list(columns.items())):
            unnamed = not (table.header and table.header[i])
            if unnamed and values.dtype.kind == "f" and np.isnan(values).all():
                del columns[name]
        first = next(iter(columns))
        is_index = table.header is not None and table.header[0].lower() in _INDEX_HEADINGS
        if is_index and len(columns) > 2 and _is_counter(columns[first]):
            del columns[first]

    for name in options.covariate_variables:
        if role_of(name) not in ("time", "trial", "unit") and len(columns) > 1:
            columns.pop(name, None)

    if options.columns is None:
        columns = with_one_unit(columns, options.label_column)
    known = {role_of(name) for name in columns}
    is_spike_table = "time" in known and bool(known & {"unit", "electrode"} or "id" in columns)
    is_spike_table |= options.columns is not None or _may_be_spike_rows(table, columns, options)
    if is_spike_table and (roles := find_roles(columns, options.columns, options.label_column)):
        if table.uneven and not table.header and np.isnan(table.values[:, -1]).mean() > 0.5:
            raise ReadError(f"{table.uneven}. Correct it or remove the line.")
        return _long_matrix(columns, roles, options) or spikes_from_rows(columns, roles)

    known_columns = _take_annotations(table, columns)
    if not columns or _describe_trials(columns, known_columns):
        raise ReadError(
            "It has no columns of activity, and none that evidently holds the unit of each spike. "
            "Give columns=[unit, time] or [unit, time, trial], with None for the unit if all rows "
            "are one neuron's.",
            "columns",
        )
    names = list(columns) if table.header and all(table.header[-len(columns) :]) else None
    ids: Names = {0: known_columns.get("unit"), 1: names}
    row_numbers = known_columns.pop("row", None)  # of neurons or of bins
    matrix = np.column_stack(list(columns.values()))
    if not holds_small_counts(matrix) and options.threshold is None and "time" not in known_columns:
        stated = options.neuron_axis
        if stated is None and ids[0] is not None:
            stated = 0
        axis = 1 if matrix.shape[1] == 1 and rises(matrix) else train_axis(matrix, stated)
        if axis is not None:
            spikes: Spikes = padded_trains(matrix, axis)
            named = _unit_ids(ids[axis]) or (None if axis else _unit_ids(row_numbers))
            spikes.unit_ids = named or spikes.unit_ids
            spikes.ticks_per_second = ticks_in(names[0]) if names and axis else None
            if axis == 0 and spikes.unit_ids is None and table.header is None:
                _add_silent_lines(spikes, table.blank_lines, options)
            return spikes
        if 2 < matrix.shape[1] <= 8 and any(map(is_whole, matrix.T)) and not holds_counts(matrix):
            raise ReadError(
                f"It is not evident which of the columns {abridge(list(columns))} hold the unit "
                "and the time of a spike. Give columns=[unit, time], by name or by number from "
                "0; or, if the values are continuous activity, give threshold.",
                "threshold",
                "columns",
            )
    if table.uneven:
        raise ReadError(
            f"{table.uneven}. Correct it; if it is the last, the file may be truncated."
        )
    return _binned(matrix, ids, known_columns, options)


def _describe_trials(columns: Columns, known: Columns) -> bool:
    """Whether timed rows differ only between trials, as conditions do and activity does not."""
    if not {"time", "trial"} <= known.keys():
        return False
    is_within = (known["trial"][1:] == known["trial"][:-1]) & (
        known["time"][1:] > known["time"][:-1]
    )
    changes = np.any([values[1:] != values[:-1] for values in columns.values()], axis=0)
    return bool(changes.any() and is_within.mean() > 0.5 and not changes[is_within].any())


def _add_silent_lines(spikes: Spikes, blank_lines: dict[int, int], options: Options) -> None:
    """A blank line among lines of times is an empty train, once the user says that lines are."""
    places = list(blank_lines.values())
    if not places or set(places) >= set(range(1, max(3, spikes.n_neurons))):  # double spacing
        return
    if options.neuron_axis is None and options.trial_axis is None:
        warn(
            f"The blank lines {abridge(list(blank_lines))} were skipped. If each is a silent unit, "
            "give neuron_axis=0; if a silent trial, trial_axis=0; otherwise delete them.",
            "neuron_axis",
            "trial_axis",
        )
        return
    spikes.columns = spikes.columns + np.searchsorted(places, spikes.columns, "right")
    spikes.n_neurons += len(places)
    spikes.notes.append(f"no spikes on the blank lines {abridge(list(blank_lines))}")


def _long_matrix(columns: Columns, roles: Roles, options: Options) -> Binned | None:
    """The matrix in a table that has a row for every unit in every bin; None for other tables."""
    others = [v for name, v in columns.items() if name not in roles and v.dtype.kind != "U"]
    if not others or not roles.unit:
        return None
    keys = [columns[name] for name in (roles.trial, roles.time, roles.unit) if name is not None]
    levels, places = zip(*(np.unique(key, return_inverse=True) for key in keys), strict=True)
    shape = tuple(map(len, levels))
    if math.prod(shape) != len(keys[0]) or min(shape[-2:]) < 2:
        return None
    if len(others) > 1:
        raise ReadError(
            "It has a row for every unit at every time, and several columns that may be the "
            "activity. Save it with only one of them."
        )
    values = np.full(shape, np.nan)
    values[places] = others[0]
    bin_size, times = time_axis(levels[-2], options.ticks_per_second or ticks_in(roles.time))
    ids, trial_axis = distinct_ids(levels[-1]), 0 if roles.trial else None
    return Binned(values, len(shape) - 1, trial_axis, ids, bin_size, times, is_oriented=True)


def _binned(matrix: np.ndarray, ids: Names, known: Columns, options: Options) -> Binned:
    binned = Binned(matrix, trials=known.get("trial"), labels=known.get("label"))
    headings = list(map(str, ids[1] or ()))
    # Headings such as 0, 1, 2 or V1, V2, V3 are written for neurons and for bins alike.
    generic = all(
        re.fullmatch(r"(V|X|Var|col(umn)?|t|bin|frame)?[ _]?[-\d.]+", h, re.I) for h in headings
    )
    if ids[0] is not None:
        binned.neuron_axis = 0
    elif known or not generic:
        binned.neuron_axis = 1
    axis = binned.neuron_axis if options.neuron_axis is None else options.neuron_axis % 2
    binned.unit_ids = _unit_ids(ids[int(matrix.shape[1] < len(matrix)) if axis is None else axis])
    is_unsaid = options.trial_axis is None and options.neuron_axis is None
    if is_unsaid and generic and len(set(known.get("trial", ()))) == len(matrix) < matrix.shape[1]:
        warn(
            f"Each of the {len(matrix)} rows was read as a trial of one bin, and each column as a "
            "neuron. If the columns are one neuron's bins, give trial_axis=0.",
            "trial_axis",
        )
    if "time" in known:
        ticks = options.ticks_per_second or (known["ticks"].item() if "ticks" in known else None)
        binned.bin_size, binned.times = time_axis(known["time"], ticks)
    return binned


def _take_annotations(table: Table, columns: Columns) -> Columns:
    """Remove the columns that describe rows, and return them by their role."""
    known: Columns = {}
    for i, (name, values) in enumerate(list(columns.items())):
        role = role_of(name)
        if values.dtype.kind == "U" and role not in ("trial", "label", "time"):
            role = "unit" if len(set(values)) == len(values) else "label"
        elif i == 0 and role is None and _is_row_axis(values, list(columns.values())[1:]):
            is_counter = is_whole(values) and values[-1] - values[0] == len(values) - 1
            role = "row" if is_counter else "time"
        elif role in ("unit", "electrode"):
            role = "unit" if distinct_ids(values) and is_whole(values) else None
        elif role == "time" and len(columns) == 1 and not known:
            role = None  # the spike times of a single unit
        if role is not None:
            is_integral = role != "time" and is_whole(values) and np.isfinite(values).all()
            known.setdefault(role, values.astype(int) if is_integral else values)
            del columns[name]
            if role == "time" and (ticks := ticks_in(name)):
                known["ticks"] = np.array(ticks)
    if "unit" in known and "time" in known:
        known["label"] = known.pop("unit")
    if "unit" in known:
        known.pop("label", None)
    return known


def _may_be_spike_rows(table: Table, columns: Columns, options: Options) -> bool:
    if options.threshold is not None or not 2 <= len(columns) <= MAX_ROW_WIDTH:
        return False
    first, *others = columns.values()
    if len(others) > 1 and _is_row_axis(first, others):
        return False
    if table.text:
        return all(
            len(set(names)) < len(names) or len(others) == 1 for names in table.text.values()
        )
    trains = [values[~np.isnan(values)] for values in columns.values()]
    return not all(len(t) > 3 and (np.diff(t) > 0).all() for t in trains)


def _is_row_axis(first: np.ndarray, others: list[np.ndarray]) -> bool:
    """Whether a first column counts or times the rows of a matrix."""
    return len(first) >= 4 and bool(others) and first.dtype.kind != "U" and rises_evenly(first)


def _is_counter(values: np.ndarray) -> bool:
    return values.dtype.kind != "U" and is_whole(values) and distinct_ids(values) is not None


def _promote_numbered_header(table: Table) -> None:
    """A first row of rising numbers above counts or times is a header: unit ids, or bin times."""
    if table.header is not None or len(table.values) < 3:
        return
    first, rest = table.values[0], table.values[1:]
    skip = int(np.isnan(first[0]))  # the corner above row names or numbers
    numbers, body = first[skip:], rest[:, skip:]
    if len(numbers) < 2 or not (np.diff(numbers.astype(np.float64)) > 0).all():
        return
    above_counts = len(numbers) > 2 and not table.uneven and holds_small_counts(body)
    above_counts = above_counts and (len(numbers) > 5 or np.nanmax(body) <= 1)
    trains = [column[~np.isnan(column)] for column in body.T]
    fractional = [np.mean(train % 1 > 0) > 0.95 for train in trains if len(train) > 20]
    above_times = is_whole(numbers) and len(fractional) > 2 and all(fractional)
    is_default = numbers.tolist() == list(range(len(numbers))) and (skip or any(fractional))
    times = body[np.isfinite(body)]
    is_counter = len(numbers) > 2 and numbers[0] in (0, 1) and (np.diff(numbers) == 1).all()
    above_times |= is_counter and times.size > 0 and np.mean(times % 1 > 0) > 0.8
    if above_counts or above_times or (is_default and (skip or not table.uneven)):
        table.header = [""] * skip + [f"{number:.12g}" for number in numbers]
        table.values = rest
        table.text = {i: values[1:] for i, values in table.text.items()}


def _unit_ids(names: Iterable[object] | None) -> tuple[UnitId, ...] | None:
    if names is None:
        return None
    return distinct_ids([int(n) if isinstance(n, str) and n.isdecimal() else n for n in names])
