"""What a single array holds: counts per bin, rows of spikes, padded spike trains, or none."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rp_torch.data.axes import axis_by_rates
from rp_torch.data.errors import ReadError
from rp_torch.data.io.layouts.generic.metadata import time_axis
from rp_torch.data.io.layouts.generic.spike_tables import (
    LARGEST_COUNT,
    find_roles,
    spikes_from_rows,
    stated_roles,
)
from rp_torch.data.io.tree import dense, extent, peek
from rp_torch.data.options import Options
from rp_torch.data.recording import Binned, Matrix, Recording, Spikes, is_whole
from rp_torch.data.units import distinct_ids

MAX_ROW_WIDTH = 4  # of a table of spikes without a header
MIN_VALUES = 40  # smaller arrays are usually parameters


@dataclass
class Candidate:
    """Something in a file that may be the recording."""

    name: str
    description: str
    size: int
    plausible: bool  # if not, it is read only when it is asked for or nothing better is found
    read: Callable[[], Recording]
    is_matrix: bool = False
    may_be_activity: bool = False  # continuous values, which a threshold could make activity
    left_out: tuple[str, ...] = ()  # variables that look like further units of it


def array_candidate(name: str, array: Matrix, options: Options) -> Candidate | None:
    """The best reading of a numeric array."""
    shape = extent(array)
    size = int(np.prod(shape, dtype=float))
    if not 1 <= len(shape) <= 4 or size == 0:
        return None

    def candidate(kind: str, plausible: bool, read: Callable[[], Recording]) -> Candidate:
        description = f"{' × '.join(map(str, array.shape))} {kind}"
        plausible = plausible and len(shape) > 1 and size >= MIN_VALUES
        is_continuous = kind == "continuous values" and len(shape) > 1
        return Candidate(name, description, size, plausible, read, kind == "matrix", is_continuous)

    def matrix() -> Binned:
        if array.ndim == 1:
            return Binned(dense(array)[:, None], neuron_axis=1)
        if len(shape) == 4:
            return _conditions_and_repeats(array, options)
        if array.ndim == 2 or (array.ndim == 3 and array.shape[-1] > 1):
            return Binned(array)
        return Binned(np.atleast_2d(dense(array).squeeze()))

    sample = peek(array)
    may_be_times = options.threshold is None and not sparse.issparse(array)
    if may_be_times and (options.columns or not holds_small_counts(sample)):
        if len(shape) == 1 and rises(sample):
            return candidate("spike times", False, lambda: Spikes.from_trains([dense(array)]))
        if array.ndim == 2 and min(shape) > 2 and _is_timed_matrix(sample):
            return candidate("matrix", True, lambda: _timed_matrix(dense(array), options))
        if len(shape) == 2 and (read := _as_spikes(array, sample.squeeze(), options)):
            return candidate("spike times", True, read)
    if holds_counts(sample) or options.threshold is not None:
        return candidate("matrix", True, matrix)
    return candidate("continuous values", False, matrix)


def _conditions_and_repeats(array: Matrix, options: Options) -> Binned:
    """Read four axes: one holds the neurons, the last of the rest is time, and two count trials."""
    options.check_size(array.size / min(extent(array)), min(extent(array)), "Save a part of it")
    values = dense(array).squeeze()
    axis = axis_by_rates(values > 0) if options.neuron_axis is None else options.neuron_axis
    if axis is None or not 0 <= axis < 4:
        raise ReadError(
            f"It is not evident which axis of an array of shape {values.shape} holds the neurons. "
            "Give neuron_axis from 0 to 3; the last of the others is taken for time.",
            "neuron_axis",
        )
    values = np.moveaxis(values, axis, -1)
    trials = np.repeat(np.arange(values.shape[0] * values.shape[1]), values.shape[2])
    notes = [f"four axes with neurons on axis {axis}, made a matrix"]
    return Binned(values.reshape(len(trials), -1), 1, trials=trials, notes=notes, is_oriented=True)


def _is_timed_matrix(matrix: np.ndarray) -> bool:
    """Whether a first column of evenly spaced times stands beside a column for each neuron."""
    if matrix.ndim != 2 or len(matrix) <= matrix.shape[1]:
        return False
    return rises_evenly(matrix[:, 0]) and holds_small_counts(matrix[:, 1:])


def _timed_matrix(matrix: np.ndarray, options: Options) -> Binned:
    bin_size, times = time_axis(matrix[:, 0], options.ticks_per_second)
    notes = ["times in the first column"]
    return Binned(matrix[:, 1:], neuron_axis=1, bin_size=bin_size, times=times, notes=notes)


def _as_spikes(array: Matrix, sample: np.ndarray, options: Options) -> Callable[[], Spikes] | None:
    def columns(values: Matrix) -> dict[str, np.ndarray]:
        values = dense(values).squeeze()
        return {
            str(i): v for i, v in enumerate(values.T if len(values) >= values.shape[1] else values)
        }

    if sample.ndim != 2:
        return None
    if (stated := options.columns) is not None:
        return lambda: spikes_from_rows(columns(array), stated_roles(columns(array), stated))
    axis = train_axis(sample, options.neuron_axis)
    is_narrow = min(sample.shape) <= MAX_ROW_WIDTH and (axis is None or _repeats(sample, axis))
    if is_narrow and (roles := find_roles(columns(sample))):
        return lambda: spikes_from_rows(columns(array), roles)
    if axis is not None:
        return lambda: padded_trains(dense(array).squeeze(), axis)
    return None


def holds_counts(values: np.ndarray) -> bool:
    """Whether the values are 0/1, ±1, or whole numbers of which more than 2% are zero."""
    values = values[~np.isnan(values)] if values.dtype.kind == "f" else values
    if values.size == 0 or not is_whole(values):
        return False
    if values.min() < 0:
        return bool((np.abs(values) == 1).all())
    return bool(values.max() <= 1 or np.mean(values == 0) > 0.02)


def holds_small_counts(values: np.ndarray) -> bool:
    """Whether the values are counts, and too small to be spike times in samples."""
    return holds_counts(values) and not (values > LARGEST_COUNT).any()


def rises_evenly(values: np.ndarray) -> bool:
    """Whether the values rise in steps that are equal to within 10%, as the times of bins do."""
    steps = np.diff(values.astype(np.float64))
    return bool(steps.min() > 0 and np.ptp(steps) <= 0.1 * steps.min())


def rises(values: np.ndarray) -> bool:
    """Whether the values, apart from NaN, are in ascending order."""
    values = values[~np.isnan(values)]
    return bool((values[1:] >= values[:-1]).all())


def train_axis(matrix: np.ndarray, stated: int | None) -> int | None:
    """The neuron axis, if each row or each column holds one neuron's spike times in order."""
    shorter = int(matrix.shape[1] < matrix.shape[0])
    for axis in (shorter, 1 - shorter) if stated is None else (stated % 2,):
        times = _split_ids(_without_padding(matrix.T if axis else matrix))[1]
        steps = np.diff(times, axis=1)
        steps = steps[~np.isnan(steps)]
        is_ragged = np.isnan(times[:, -1]).sum() > 2 and not is_whole(times[:, 0])
        is_short = times.shape[1] < (3 if axis == shorter else 5)
        if len(steps) < 3 or (is_short and not is_ragged):
            continue
        holes = (np.isnan(times[:, :-1]) & ~np.isnan(times[:, 1:])).any()
        if not holes and (steps >= 0).all() and np.mean(steps > 0) > 0.5:
            return axis
    return None


def padded_trains(matrix: np.ndarray, axis: int) -> Spikes:
    ids, times = _split_ids(_without_padding(matrix.T if axis else matrix))
    spikes = Spikes.from_trains(list(times), None if ids is None else distinct_ids(ids))
    spikes.notes.append(
        f"one neuron's spike times in each {'column' if axis else 'row'}"
        + ("" if ids is None else ", after its id")
    )
    return spikes


def _split_ids(rows: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
    """The units' ids, if each row starts with a different whole number, and the rows of times."""
    first, rest = rows[:, 0], rows[:, 1:]
    if len(rows) < 2 or not np.isfinite(first).all() or not is_whole(first):
        return None, rows
    times = rest[np.isfinite(rest)]
    # The chance that so many first spikes would all fall on whole numbers:
    chance = ((np.count_nonzero(times % 1 == 0) + 1) / (times.size + 1)) ** len(rows)
    is_ids = chance < 1e-3 and times.size >= 10 and len(np.unique(first)) == len(first)
    is_ids = is_ids and np.mean(times % 1 > 0) > 0.5
    if (
        len(rows) > 3
        and times.size >= 10
        and 0 <= first.min() < first.max() < min(1000, times.min() / 5)
    ):
        is_ids = len(np.unique(first)) == len(first)  # far below all the sample numbers
    return (first, rest) if is_ids else (None, rows)


def _without_padding(rows: np.ndarray) -> np.ndarray:
    """The rows with NaN in place of the 0, −1 or infinity that fills them up at the end."""
    rows = rows if rows.dtype.kind == "f" else rows.astype(np.float64)
    if np.isnan(rows).any():
        return rows
    filler = (rows == 0) | (rows == -1) | np.isinf(rows)
    return np.where(np.logical_and.accumulate(filler[:, ::-1], axis=1)[:, ::-1], np.nan, rows)


def _repeats(matrix: np.ndarray, axis: int) -> bool:
    """Whether a supposed spike train repeats whole numbers, as a sorted column of ids does."""
    trains = _without_padding(matrix.T if axis else matrix)
    return any(is_whole(train) and (train[1:] == train[:-1]).any() for train in trains)
