"""From activity that is already binned to a raster."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy import sparse

from rp_torch.checks import warn
from rp_torch.data.axes import axes_of_trials, check_axis, neuron_axis_of
from rp_torch.data.errors import Alternative, ReadError
from rp_torch.data.intervals import Periods, find_periods, trial_labels
from rp_torch.data.options import Options
from rp_torch.data.patterns import MOST_SPIKES
from rp_torch.data.raster import Raster, describe_lost_spikes
from rp_torch.data.recording import Binned, Matrix, is_whole

CHUNK = 1 << 22  # values converted at a time
FASTEST = 1000  # Hz; no neuron keeps up this rate through the bins in which it fires


def raster_from_binned(binned: Binned, options: Options) -> tuple[Raster, np.ndarray]:
    """All bins, oriented and as counts, and a mask `[patterns]` of those that are not NaN."""
    matrices, neuron_axis, lengths = _orient(binned, options)
    coding = _Coding((sum(lengths), matrices[0].shape[neuron_axis]), options.threshold)
    recorded = np.ones(sum(lengths), dtype=bool)
    for matrix, row in zip(matrices, np.cumsum([0, *lengths]), strict=False):
        if sparse.issparse(matrix):
            entries = (matrix if neuron_axis else matrix.T).tocoo(copy=True)
            entries.sum_duplicates()
            if (options.threshold or 0) < 0:
                coding.counts[row : row + entries.shape[0]] = 1
            coding.write((row + entries.row, entries.col), entries.data)
            continue
        for offset, chunk in _chunks(matrix, neuron_axis):
            rows = slice(row + offset, row + offset + len(chunk))
            if chunk.dtype.kind == "f" and (missing := np.isnan(chunk).all(axis=1)).any():
                recorded[rows] = ~missing
                coding.write(rows.start + np.flatnonzero(~missing), chunk[~missing])
            else:
                coding.write(rows, chunk)
    if not recorded.any():
        raise ReadError("The matrix holds nothing but NaN. Check the file and variable.")
    counts = coding.finish(options.matrix_bin_size or binned.bin_size)

    if not recorded.all():
        binned.notes.append(f"{np.count_nonzero(~recorded):,} bins of NaN left out")
    return _annotate(counts, binned, lengths, options), recorded


def warn_of_clipping(raster: Raster) -> None:
    if lost := describe_lost_spikes(raster):
        warn(
            f"Counts above 1 are clipped to 1 in the patterns, with {lost}; the largest was "
            f"{int(raster.counts.max())}. The counts are kept, and a model with counts=True reads "
            "them. Otherwise use smaller bins, if that is too much to lose."
        )


def cut(raster: Raster, options: Options, notes: list[str]) -> Raster:
    """Keep the units and the time that were asked for, and merge the bins."""
    if options.units is not None:
        raster = raster.select(options.units)
    raster = _keep_periods(raster, options)
    if options.matrix_bin_size is not None and options.matrix_bin_size < options.bin_size:
        return raster.rebin(options.bin_size)
    if options.bin_size != Options.bin_size and raster.bin_size != options.bin_size:
        notes.append("already binned, so bin_size needs matrix_bin_size to apply")
    return raster


def _orient(binned: Binned, options: Options) -> tuple[list[Matrix], int, list[int]]:
    """One matrix for each trial, their neuron axis and their numbers of bins."""
    values = binned.values
    is_settled = binned.is_oriented or options.neuron_axis is None
    stated = binned.neuron_axis if is_settled else options.neuron_axis
    advice = "Save a part of the recording"
    is_single = not isinstance(values, list) and values.ndim == 2
    if is_single and options.trial_axis is not None and options.neuron_axis is None:
        binned.values = _one_neurons_trials(binned, options)
        return _orient(binned, options)
    if is_single or isinstance(values, list):
        matrices = [values] if is_single else values
        shapes = [matrix.shape for matrix in matrices]
        axis = neuron_axis_of(shapes, stated)
        if stated is None and len(set(shapes)) == 1:
            meaning = f"{shapes[0][1 - axis]:,} neurons in {'rows' if axis else 'columns'}"
            binned.alternatives.append(Alternative({"neuron_axis": 1 - axis}, meaning))
        binned.neuron_axis = axis
        n_patterns = sum(matrix.shape[1 - axis] for matrix in matrices)
        options.check_size(n_patterns, matrices[0].shape[axis], advice)
        binned.notes.append(f"neurons on axis {axis} ({'columns' if axis else 'rows'})")
    else:
        trial_axis = binned.trial_axis if options.trial_axis is None else options.trial_axis
        axis, trial_axis = axes_of_trials(values, stated, trial_axis)
        options.check_size(math.prod(values.shape) / values.shape[axis], values.shape[axis], advice)
        binned.notes.append(f"neurons on axis {axis}, trials on axis {trial_axis}")
        if options.trial_axis is None:
            other = 3 - axis - trial_axis
            meaning = f"{values.shape[other]:,} trials of {values.shape[trial_axis]:,} bins"
            binned.alternatives.append(Alternative({"trial_axis": other}, meaning))
        matrices = list(np.moveaxis(np.asarray(values), (trial_axis, axis), (0, 2)))
        axis = 1
    return matrices, axis, [matrix.shape[1 - axis] for matrix in matrices]


def _one_neurons_trials(binned: Binned, options: Options) -> list[np.ndarray]:
    """A matrix with a trial axis holds one neuron."""
    values, axis = binned.values, check_axis("trial_axis", options.trial_axis or 0, 2)
    options.check_size(math.prod(values.shape), 1, "Save a part of the recording")
    values = values.toarray() if sparse.issparse(values) else np.asarray(values)
    binned.neuron_axis, binned.unit_ids, binned.trials, binned.quality = 1, None, None, None
    return list((values.T if axis else values)[:, :, None])


def _chunks(matrix: Matrix, neuron_axis: int) -> Iterator[tuple[int, np.ndarray]]:
    """Pieces `[bins, neurons]` of a matrix that may still be on disk, each with its first bin."""
    step = max(1, CHUNK // max(1, matrix.shape[neuron_axis]))
    for i in range(0, matrix.shape[1 - neuron_axis], step):
        yield i, matrix[i : i + step] if neuron_axis else matrix[:, i : i + step].T


class _Coding:
    """Fills a matrix of counts piece by piece, and tells counts from ±1 and continuous values."""

    def __init__(self, shape: tuple[int, int], threshold: float | None) -> None:
        self.counts: np.ndarray = np.zeros(shape, np.uint8)
        self.threshold = threshold
        self.n_above_one = self.n_negative = self.n_zero = 0
        self.largest = 1.0

    def write(self, where: slice | np.ndarray | tuple[np.ndarray, ...], values: np.ndarray) -> None:
        values = self._convert(values)
        if self.largest > 255:
            self.counts = self.counts.astype(np.int32, copy=False)
        self.counts[where] = values

    def _convert(self, values: np.ndarray) -> np.ndarray:
        if values.dtype == bool or values.size == 0:
            return values
        low, high = float(values.min()), float(values.max())
        if not math.isfinite(low + high):
            raise ReadError(
                "The matrix has NaN, infinite or empty entries in bins where other neurons have "
                "values. Fill them in, or remove those bins or neurons."
            )
        if self.threshold is not None:
            return values > self.threshold
        self.n_zero += values.size - int(np.count_nonzero(values))
        self.n_negative += int(np.count_nonzero(values < 0)) if low < 0 else 0
        self.n_above_one += int(np.count_nonzero(values > 1)) if high > 1 else 0
        self.largest = max(self.largest, high)
        if (
            low < -1
            or (self.n_negative and (self.n_zero or self.n_above_one))
            or not is_whole(values)
        ):
            raise self._continuous(low, high)
        return values > 0 if low < 0 or high > MOST_SPIKES else values

    def finish(self, bin_size: float | None) -> np.ndarray:
        """The counts; or 0 and 1, if the values are too large for spikes in bins of this size."""
        if self.n_above_one > 0.98 * self.counts.size:
            raise self._continuous(1, self.largest)
        if self.n_negative:
            warn("The matrix is coded as ±1: -1 was read as 0, and nothing was clipped.")
        most = (2 + FASTEST * (bin_size or 0.25)) * np.count_nonzero(self.counts)
        if self.largest > MOST_SPIKES or (self.n_above_one and self.counts.sum() > most):
            warn(
                f"The values, up to {self.largest:g}, are too large for spike counts, and were "
                "clipped to 1. If they are amplitudes, give threshold; if they are counts in wide "
                "bins, give matrix_bin_size.",
                "threshold",
                "matrix_bin_size",
            )
            return self.counts > 0
        return self.counts

    @staticmethod
    def _continuous(low: float, high: float) -> ReadError:
        return ReadError(
            f"The matrix holds continuous values (between {low:.3g} and {high:.3g}), such as ΔF/F "
            "or rates, and not 0/1, ±1 or spike counts. Give threshold to count the values above "
            "it as active; if it is a table of spikes, give columns=[unit, time].",
            "threshold",
            "columns",
        )


def _annotate(counts: np.ndarray, binned: Binned, lengths: list[int], options: Options) -> Raster:
    """The raster of `counts` with the trials, labels and times that are known."""
    trials = binned.trials
    if isinstance(binned.values, list) or binned.values.ndim == 3:
        trials = np.repeat(np.arange(len(lengths)), lengths)

    labels = binned.labels if options.labels is None else np.ravel(options.labels)
    if options.trials is not None or options.events is not None:
        labels = None  # they belong to the trials that are cut later
    elif labels is not None and len(labels) != len(counts):
        distinct, trial = np.unique([] if trials is None else trials, return_inverse=True)
        labels = np.asarray(trial_labels(labels, len(distinct)))[trial]

    bin_size = options.matrix_bin_size or binned.bin_size
    times = None
    if binned.times is not None and set(lengths) == {len(binned.times)}:
        times = np.tile(binned.times, len(lengths))
    elif bin_size is not None:
        times = np.concatenate([np.arange(length) for length in lengths]) * bin_size
    ids = binned.unit_ids
    return Raster(
        torch.from_numpy(counts),
        unit_ids=ids if ids is not None and len(ids) == counts.shape[1] else None,
        bin_size=bin_size,
        trials=trials,
        labels=labels,
        times=times,
    )


def _keep_periods(raster: Raster, options: Options) -> Raster:
    """The bins that lie wholly within the time asked for."""
    periods = find_periods(options)
    if periods is None and options.start is None and options.stop is None:
        return raster
    if raster.times is None or raster.bin_size is None:
        raise ReadError(
            "The matrix does not say how wide its bins are, so it cannot be cut by time. "
            "Give matrix_bin_size in seconds.",
            "matrix_bin_size",
        )
    if periods is None:
        start = -np.inf if options.start is None else options.start
        stop = np.inf if options.stop is None else options.stop
        periods = Periods(np.array([[start, stop]]), None)

    order = np.argsort(raster.times, kind="stable")
    slack = 1e-6 * raster.bin_size
    edges = periods.bounds + np.array([-slack, slack - raster.bin_size])
    rows = [np.sort(order[low:high]) for low, high in np.searchsorted(raster.times[order], edges)]
    if not sum(map(len, rows)):
        raise ReadError(
            f"No bin lies in the chosen time: the bins run from {raster.times.min():g} to "
            f"{raster.times.max():g} s. Check start, stop, intervals, trials and events.",
            "start",
            "stop",
            "intervals",
            "trials",
            "events",
        )
    if periods.trials is not None and raster.trials is not None:
        raise ReadError(
            "The matrix already has trials. Use start and stop to keep part of each.",
            "start",
            "stop",
        )
    raster = raster[np.concatenate(rows) if periods.n_trials else np.sort(np.concatenate(rows))]
    if periods.trials is not None:
        raster.one_clock = True
        raster.trials = np.repeat(periods.trials, [len(part) for part in rows])
        labels = trial_labels(options.labels, periods.n_trials)
        raster.labels = None if labels is None else labels[raster.trials]
    return raster
