"""Deciding whether a stored covariate has a value for each bin, each trial or each time stamp."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rp_torch.checks import warn
from rp_torch.data.errors import ReadError
from rp_torch.data.raster import Raster


@dataclass
class Covariate:
    """A covariate's values as they are stored, and what is known of their timing."""

    values: Any  # an array, or what `with_covariates` takes with its times
    times: np.ndarray | None = None
    ticks: float | None = None  # units of `times` in a second, if the source states it
    bounds: np.ndarray | None = None  # [rows, 2], if its table is one of intervals
    table: str | None = None
    whole: np.ndarray | None = None  # the array, if its first column was taken for the times

    @property
    def shape(self) -> tuple[int, ...]:
        """Empty if the values bring their own times."""
        is_timed = isinstance(self.values, tuple) or hasattr(self.values, "time_support")
        return () if is_timed else tuple(np.shape(self.values))


def time_first(values: np.ndarray, count: int) -> np.ndarray:
    """The array with its first axis of length `count` in front."""
    values = np.asanyarray(values)
    return np.moveaxis(values, values.shape.index(count), 0)


def take_rows(covariates: dict[str, Covariate], stored: Raster) -> dict[str, np.ndarray]:
    """Remove and return those that have a row for each bin of a matrix as it is stored."""
    rows = {}
    n_trials = 0 if stored.trials is None else len(np.unique(stored.trials))
    by_trial = (n_trials, len(stored) / max(1, n_trials))
    for name, covariate in list(covariates.items()):
        if covariate.whole is not None and by_trial in (
            covariate.whole.shape,
            covariate.whole.T.shape,
        ):
            covariate = Covariate(covariate.whole)
        shape = covariate.shape
        if not shape or covariate.bounds is not None or _has_another_clock(covariate, stored):
            continue
        values = np.asanyarray(covariate.values)
        if len(stored) in shape:
            rows[name] = time_first(values, len(stored))
        elif by_trial in (shape[:2], shape[1::-1]):
            values = values if shape[:2] == by_trial else values.swapaxes(0, 1)
            rows[name] = values.reshape(len(stored), *shape[2:])
        elif n_trials > 1 and shape[0] == by_trial[1] != n_trials:  # the same in every trial
            rows[name] = np.concatenate([values] * n_trials)
        else:
            continue
        del covariates[name]
    return rows


def _has_another_clock(covariate: Covariate, stored: Raster) -> bool:
    """Whether its times, even if they are as many as the bins, are not those of the bins."""
    if covariate.times is None or stored.times is None or stored.bin_size is None:
        return False
    ours = stored.times[[0, -1]]
    theirs = covariate.times[[0, -1]] / (covariate.ticks or 1.0)
    is_shifted = bool(np.abs(theirs - ours).max() > stored.bin_size)
    is_comparable = np.abs(theirs - ours).max() < np.ptp(ours)
    return is_shifted and (covariate.ticks is not None or is_comparable)


def attach(
    raster: Raster, covariates: dict[str, Covariate], ticks: float, n_trials: int, table: str | None
) -> Raster:
    """The raster with covariates by time or by trial.

    Args:
        ticks: units of the spike times in a second.
        n_trials: the number of trials that were given, including any that were dropped since.
        table: the table from which the trials came.
    """
    named: dict[str, object] = {}
    for name, covariate in covariates.items():
        values, bounds = covariate.values, covariate.bounds
        lists_these_trials = bounds is None or covariate.table == table or not raster.one_clock
        is_per_trial = covariate.shape[:1] == (n_trials,) and lists_these_trials
        if covariate.times is not None:
            named[name] = (_seconds(name, covariate, raster, ticks), values)
        elif is_per_trial and (trials := raster.trials) is not None:
            if trials.dtype.kind not in "iu" or trials.min() < 0 or trials.max() >= n_trials:
                trials = np.unique(trials, return_inverse=True)[1]
            named[name] = np.asanyarray(values)[trials]
        elif bounds is not None:
            named[name] = _during(values, bounds / ticks, raster)
        else:
            is_rows = len(raster) in covariate.shape
            named[name] = time_first(values, len(raster)) if is_rows else values
    return raster.with_covariates(**named)


def _during(values: np.ndarray, bounds: np.ndarray, raster: Raster) -> np.ndarray:
    """The value of the interval that holds each bin's centre, masked outside all of them."""
    if raster.times is None:
        raise ReadError(
            "The matrix has no times by which to find its trials. Give matrix_bin_size.",
            "matrix_bin_size",
        )
    centres = raster.times + (raster.bin_size or 0) / 2
    order = np.argsort(bounds[:, 0])
    before = np.searchsorted(bounds[order, 0], centres, "right") - 1
    result = np.ma.array(values[order[before]])
    result[(before < 0) | ~(centres < bounds[order[before], 1])] = np.ma.masked
    return result


def _seconds(name: str, covariate: Covariate, raster: Raster, ticks: float) -> np.ndarray:
    """The times in seconds. An unstated unit is seconds or the spikes', whichever fits better."""
    times = np.asarray(covariate.times, np.float64)
    known = times[np.isfinite(times)]
    if raster.times is None or len(known) < 2:
        return times
    if 0 < np.count_nonzero(np.diff(known) < -np.ptp(known) / 2) < len(known) / 20:
        raise ReadError(
            f"The times of {name!r} restart, as if in each trial. Put them on the clock of the "
            "spikes, or give a row for each pattern.",
            "covariates",
        )
    theirs, ours = (float(np.abs(clock).max()) or 1.0 for clock in (known, raster.times))
    scale = covariate.ticks or min((1.0, ticks), key=lambda k: abs(math.log(theirs / k / ours)))
    if theirs / scale > 300 * ours and len(known) > 20 and np.median(np.diff(known)) >= scale:
        warn(
            f"Read as seconds, the times of {name!r} run to {theirs / scale:,.0f} and the raster's "
            f"to {ours:,.0f}. If they are milliseconds, name them so, as in time_ms.",
            "covariates",
        )
    return times / scale
