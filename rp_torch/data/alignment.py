"""Deciding whether a stored covariate has a value for each bin, each trial or each time stamp."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rp_torch.data.covariate_plausibility import CLOCK_OPTIONS
from rp_torch.data.covariates import Described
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
    counts_frames: bool = False  # whether `times` are the numbers of frames or samples
    likelihood: np.ndarray | None = None  # [rows], a pose tracker's confidence
    interpolation: str | None = None  # "step" or "linear", if the source states it
    options: dict[str, Any] = field(default_factory=dict)  # the user's, for this covariate

    @property
    def shape(self) -> tuple[int, ...]:
        """Empty if the values bring their own times."""
        is_timed = isinstance(self.values, tuple) or hasattr(self.values, "time_support")
        return () if is_timed else tuple(np.shape(self.values))

    def described(self, given: object) -> Described:
        """Its values in the form `given`, with what the user or else the source says of them."""
        interpolation = self.options.get("interpolation", self.interpolation)
        return Described(given, self.options.get("missing"), interpolation, frozenset(self.options))


def time_first(values: np.ndarray, count: int) -> np.ndarray:
    """The array with its first axis of length `count` in front."""
    values = np.asanyarray(values)
    return np.moveaxis(values, values.shape.index(count), 0)


def take_rows(
    covariates: dict[str, Covariate], stored: Raster, recorded: np.ndarray
) -> dict[str, Described]:
    """Remove those that have a row for each bin of a matrix, and return their `recorded` rows."""
    rows: dict[str, Any] = {}
    n_trials = 0 if stored.trials is None else len(np.unique(stored.trials))
    by_trial = (n_trials, len(stored) / max(1, n_trials))
    for name, covariate in list(covariates.items()):
        if covariate.options.keys() & set(CLOCK_OPTIONS):
            continue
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
        rows[name] = covariates.pop(name).described(rows[name][recorded])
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
            named[name] = (_seconds(covariate, raster, ticks), values)
        elif is_per_trial and (trials := raster.trials) is not None:
            if trials.dtype.kind not in "iu" or trials.min() < 0 or trials.max() >= n_trials:
                trials = np.unique(trials, return_inverse=True)[1]
            named[name] = np.asanyarray(values)[trials]
        elif bounds is not None:
            named[name] = _during(values, bounds / ticks, raster)
        else:
            is_rows = len(raster) in covariate.shape
            named[name] = time_first(values, len(raster)) if is_rows else values
    return raster.with_covariates(**{k: covariates[k].described(v) for k, v in named.items()})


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


def _seconds(covariate: Covariate, raster: Raster, ticks: float) -> np.ndarray:
    """The times in seconds. An unstated unit is seconds or the spikes', whichever fits better."""
    times, scale = np.asarray(covariate.times, np.float64), covariate.ticks
    if scale is None and raster.times is not None and np.isfinite(times).any():
        theirs, ours = (np.abs(t[np.isfinite(t)]).max() or 1.0 for t in (times, raster.times))
        scale = min((1.0, ticks), key=lambda k: abs(math.log(theirs / k / ours)))
    return times / (scale or 1.0) + covariate.options.get("covariate_offset", 0)
