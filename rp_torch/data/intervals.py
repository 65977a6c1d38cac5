"""The periods of time to keep: from start, stop, intervals, trials or events."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rp_torch.checks import warn
from rp_torch.data.clock import bin_of
from rp_torch.data.errors import ReadError
from rp_torch.data.options import Options
from rp_torch.data.raster import Raster


class Periods(NamedTuple):
    bounds: np.ndarray  # [periods, 2], start and stop in seconds
    trials: np.ndarray | None  # [periods], the place of each among the trials that were given
    n_trials: int = 0

    def n_bins(self, bin_size: float) -> np.ndarray:
        """The whole bins that fit in each period."""
        return bin_of(self.bounds[:, 1], self.bounds[:, 0], bin_size)


def find_periods(options: Options, observed: np.ndarray | None = None) -> Periods | None:
    """The periods that the options ask for, or else the `observed` intervals, if any.

    `start` and `stop` trim intervals, and drop trials that do not lie wholly between them.
    """
    start = -np.inf if options.start is None else options.start
    stop = np.inf if options.stop is None else options.stop
    if options.events is not None:
        window = _pairs("event_window", options.event_window)
        if len(window) != 1:
            raise ReadError(
                "Expected event_window to be one pair, such as [-0.1, 0.5].", "event_window"
            )
        bounds = _seconds("events", options.events, may_lack=True).reshape(-1, 1) + window
    elif options.trials is not None:
        bounds = _pairs("trials", options.trials, may_lack=True)
    elif options.intervals is not None or observed is not None:
        given = observed if options.intervals is None else options.intervals
        return Periods(np.clip(merge(_pairs("intervals", given)), start, stop), None)
    else:
        return None
    if lacking := np.count_nonzero(np.isnan(bounds).any(axis=1)):
        warn(f"{lacking} of the {len(bounds)} trials have NaN for a time, and were left out.")
    kept = np.flatnonzero((bounds[:, 0] >= start - 1e-9) & (bounds[:, 1] <= stop + 1e-9))
    return Periods(bounds[kept], kept, len(bounds))


def without_invalid(raster: Raster, invalid: np.ndarray, options: Options) -> Raster:
    """Leave out the bins that touch `invalid` time, unless `intervals` asked for them."""
    if raster.times is None or not raster.bin_size:
        return raster
    starts, stops = merge(invalid).T
    slack = 1e-6 * raster.bin_size
    n_begun = np.searchsorted(starts, raster.times + raster.bin_size - slack)
    touches = n_begun > np.searchsorted(stops, raster.times + slack)
    if not touches.any():
        return raster
    found = f"{touches.sum():,} of {len(raster):,} bins lie in the file's invalid_times"
    if options.intervals is not None or touches.all():
        warn(f"{found}, and were kept as the time that was asked for.", "intervals")
        return raster
    warn(f"{found}, and were left out. Give intervals to choose the time yourself.", "intervals")
    return raster[~touches]


def trial_labels(labels: ArrayLike | None, n_trials: int) -> np.ndarray | None:
    """`labels` as an array `[trials]`."""
    if labels is None:
        return None
    labels = np.ravel(labels)
    if len(labels) != n_trials:
        raise ReadError(
            f"Expected labels with one entry for each of the {n_trials} trials, got {len(labels)}."
            + ("" if n_trials else " Mark the trials with trials or events."),
            "trials",
            "events",
            "labels",
        )
    return labels


def _seconds(name: str, values: ArrayLike | None, *, may_lack: bool = False) -> np.ndarray:
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise ReadError(
            f"Expected {name} to be times in seconds, got {values!r:.60}.", name
        ) from None
    lacking = np.isnan(array) & may_lack
    if lacking.all() or not np.isfinite(array[~lacking]).all():
        raise ReadError(
            f"{name} is empty or holds NaN or infinity. Give finite times in seconds.", name
        )
    return array


def _pairs(name: str, values: ArrayLike | None, *, may_lack: bool = False) -> np.ndarray:
    pairs = np.atleast_2d(_seconds(name, values, may_lack=may_lack))
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ReadError(f"Expected {name} as rows of [start, stop], got shape {pairs.shape}.", name)
    if (backward := pairs[:, 1] <= pairs[:, 0]).any():
        raise ReadError(
            f"Expected {name} to start before they stop, got {pairs[backward][0].tolist()}.", name
        )
    return pairs


def merge(intervals: np.ndarray) -> np.ndarray:
    """Sort intervals and join those that overlap."""
    starts, stops = intervals[np.argsort(intervals[:, 0])].T
    stops = np.maximum.accumulate(stops)
    gap = starts[1:] >= stops[:-1]
    return np.column_stack([starts[np.r_[True, gap]], stops[np.r_[gap, True]]])


def intersect(sets: list[np.ndarray]) -> np.ndarray:
    """The time `[intervals, 2]` that lies in every one of several sets of intervals."""
    edges = np.concatenate([merge(intervals) for intervals in sets])
    times, place = np.unique(edges.ravel(), return_inverse=True)
    depth = np.cumsum(np.bincount(place, weights=np.tile([1, -1], len(edges))))
    covered = np.r_[False, depth == len(sets)]
    return times[covered[1:] != covered[:-1]].reshape(-1, 2)
