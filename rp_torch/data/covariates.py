"""Resampling covariates onto the bins of a raster."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import NamedTuple

import numpy as np
import torch

from rp_torch.checks import warn
from rp_torch.data import covariate_plausibility as plausibility
from rp_torch.data.seconds import Times, in_seconds
from rp_torch.errors import ArgumentError

GAP = 5  # samples this many usual intervals apart have a gap between them
DENSE = 4  # a bin with this many samples or more takes their mean
WRAP = 0.75  # a step longer than this share of the period is a wrap around the circle


class Bins(NamedTuple):
    """The bins that a covariate is brought onto."""

    size: int
    starts: np.ndarray | None  # [bins] in seconds
    width: float  # in seconds; 0 if it is not known
    one_clock: bool  # false if each trial is timed from its own onset
    recorded: tuple[float, float] | None = None  # the span in seconds that they were cut from


@dataclass(frozen=True)
class Described:
    """A covariate as `Raster.with_covariates` takes it, with what is known of its samples."""

    given: object
    missing: object = None  # the values that mark lost samples
    interpolation: object = None  # "step" or "linear"
    stated: frozenset[str] = frozenset()  # the options that have set its clock


def for_each(option: str, setting: object, names: Collection[str]) -> dict[str, object]:
    """An option's value by covariate, whether it was given once for all or in a dict."""
    if not isinstance(setting, Mapping):
        return {} if setting is None else dict.fromkeys(names, setting)
    if unknown := [name for name in setting if str(name) not in names]:
        raise ArgumentError(
            f"{option} names {unknown[0]!r}, and the covariates are {list(names)}.", option
        )
    return {str(name): value for name, value in setting.items() if value is not None}


def describe(named: dict[str, object], size: int, **options: object) -> dict[str, Described]:
    """The covariates with their options. An "option" that holds samples is a covariate too."""
    settings = {key: value for key, value in options.items() if not _holds_samples(value, size)}
    named = named | {key: value for key, value in options.items() if key not in settings}
    found = {k: v if isinstance(v, Described) else Described(v) for k, v in named.items()}
    for option, setting in settings.items():
        for name, value in for_each(option, setting, found).items():
            found[name] = replace(found[name], **{option: value})  # type: ignore[arg-type]
    return found


def _holds_samples(given: object, size: int) -> bool:
    if isinstance(given, list | tuple | np.ndarray) and len(given) != size:
        return not all(isinstance(item, Real | str) for item in given)
    return not isinstance(given, Real | str | Mapping | None)


def onto_bins(name: str, covariate: Described, bins: Bins) -> tuple[np.ndarray, np.ndarray]:
    """A covariate's values `[bins, ...]`, and a mask `[bins]` of the bins that have one."""
    if covariate.interpolation not in (None, "step", "linear"):
        raise ArgumentError(
            f"Expected interpolation 'step' or 'linear', got {covariate.interpolation!r}.",
            "interpolation",
        )
    given = covariate.given
    if type(given).__module__.startswith("pynapple") and hasattr(given, "t"):
        if not (hasattr(given, "values") and hasattr(given, "time_support")):
            raise ValueError(f"The covariate {name!r} has times but no values. Give a Tsd.")
        values, known = _resample(name, given.t, replace(covariate, given=given.values), bins)
        support = np.asarray(given.time_support).ravel()
        if bins.starts is not None and len(support) > 2:  # the time between its epochs is a gap
            place = np.searchsorted(support, bins.starts + bins.width / 2)
            known &= (place % 2 == 1) | (place == 0) | (place == len(support))
        return values, known
    may_be_pair = isinstance(given, tuple) or bins.size != 2  # a list of two may be two rows
    if isinstance(given, tuple | list) and may_be_pair and len(given) == 2 and np.ndim(given[0]):
        return _resample(name, in_seconds(given[0]), replace(covariate, given=given[1]), bins)
    signal: Times = given  # one of neo's has times, which apply unless it has a row for each bin
    is_neo = hasattr(signal, "rescale") and hasattr(signal, "times")
    if is_neo and signal.ndim == 2 and len(signal) != bins.size:
        samples = replace(covariate, given=signal.magnitude.squeeze())
        return _resample(name, in_seconds(signal.times), samples, bins)
    values, known = _measured(name, covariate)
    if len(values) != bins.size:
        transposed = bins.size in values.shape[1:]
        raise ValueError(
            f"The covariate {name!r} has {len(values)} rows, and the raster has {bins.size} "
            "patterns. "
            + (
                "Transpose it."
                if transposed
                else "Give a row for each, or (times, values), or load it with its frame_rate."
            )
        )
    return values, known


def merge(values: np.ndarray, first: np.ndarray, count: int, is_held: bool = False) -> np.ndarray:
    """One value for the `count` rows from each of `first`: their mean, or the middle category."""
    if is_held or _is_discrete(values):
        return values[first + (count - 1) // 2]
    return _Path(values).mean(first, first + count)


def period_of(values: np.ndarray) -> float | list[float | None] | None:
    """2π or 360 for a covariate that is seen to wrap at it, or None; for columns, a list.

    Its values must cover most of the circle, and wrap more often than they jump half way round.
    """
    if values.dtype.kind not in "iuf" or len(values) < 2:
        return None
    periods: list[float | None] = []
    for column in values.reshape(len(values), -1).T.astype(np.float64):
        span, steps = np.ptp(column), np.abs(np.diff(column))
        period = 2 * math.pi if span < 7 else 360.0
        fits = 0.9 * period < span <= period * (1 + 1e-4) and np.abs(column).max() <= 1.001 * period
        n_wraps = np.count_nonzero(steps > 0.9 * period)
        n_jumps = np.count_nonzero(np.abs(steps / period - 0.5) < 0.1)
        periods.append(period if fits and n_wraps > n_jumps else None)
    return periods if len(periods) > 1 and any(periods) else periods[0]


class _Path:
    """Samples of a continuous quantity, which may wrap as an angle or a circular track does.

    No period has been stated at this point, so a wrap is recognized as a single step over most of
    the range. Between two such samples, the path is interpolated the short way round the circle.
    """

    def __init__(self, values: np.ndarray) -> None:
        self.values = values
        steps = np.nan_to_num(np.diff(values.astype(np.float64), axis=0))
        self.low, self.period = np.zeros(values.shape[1:]), np.full(values.shape[1:], np.inf)
        if values.ndim <= 2 and len(steps):  # the pixels of an image do not wrap
            self._find_circle(np.abs(steps))
        wraps = np.abs(steps) > WRAP * self.period
        wraps &= 2 * wraps.sum(axis=0) <= len(steps)  # steps that are usual are no wraps
        self.period = np.where(wraps.any(axis=0), self.period, 0)
        turns = np.cumsum(np.sign(steps) * wraps, axis=0)
        self.offsets = np.concatenate([np.zeros_like(values[:1]), turns * self.period])

    def _find_circle(self, steps: np.ndarray) -> None:
        low, high = np.fmin.reduce(self.values), np.fmax.reduce(self.values)
        moves = np.where((steps > 0) | ~steps.any(axis=0), steps, np.nan)
        is_smooth = high - low > 10 * np.nanquantile(moves, 0.75, axis=0)  # noise has large steps
        self.low, self.period = low, np.where(is_smooth, high - low, np.inf)
        for period in (360, 2 * math.pi):
            for start in (-period / 2, 0):
                fits = (low >= start - 1e-4) & (high <= start + period + 1e-4)
                fits &= high - low > WRAP * period
                self.low = np.where(fits, start, self.low)
                self.period = np.where(fits, period, self.period)

    def between(self, left: np.ndarray, right: np.ndarray, share: np.ndarray) -> np.ndarray:
        """The points that lie `share` of the way from the samples `left` to the samples `right`."""
        step = self.values[right] - self.values[left] - (self.offsets[right] - self.offsets[left])
        return self._fold(self.values[left] + _rows(share, step) * step)

    def mean(self, first: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The mean of the samples from each of `first` up to `end`; NaN if one of them is."""
        unwrapped = np.concatenate([self.values - self.offsets, self.values[:1]])
        sums = np.add.reduceat(unwrapped, np.column_stack([first, end]).ravel(), axis=0)[::2]
        return self._fold(sums / _rows(end - first, sums) + self.offsets[first])

    def _fold(self, values: np.ndarray) -> np.ndarray:
        outside = (values < self.low).astype(int) - (values > self.low + self.period)
        return (values + outside * self.period).astype(self.values.dtype)


def _resample(
    name: str, stamps: object, covariate: Described, bins: Bins
) -> tuple[np.ndarray, np.ndarray]:
    """Interpolate at the bins' centres, or average dense samples. A category keeps its value."""
    if bins.starts is None:
        raise ValueError(
            f"The raster has neither times nor a bin size, so the covariate {name!r} cannot be "
            "placed by its times. Give a row for each pattern, or state the raster's bin size."
        )
    times, values, valid = _samples(name, stamps, covariate)
    _check_clocks(name, times, bins.starts, bins, covariate)
    centres, intervals = bins.starts + bins.width / 2, np.diff(times)
    usual = float(np.quantile(intervals, 0.75, method="lower")) if len(intervals) else 0.0
    slack = 1e-6 * (bins.width or usual)

    before = np.searchsorted(times, centres + slack) - 1
    left, right = np.maximum(before, 0), np.minimum(before + 1, len(times) - 1)
    if covariate.interpolation == "step":
        return values[left], (before >= 0) & valid[left]
    if covariate.interpolation == "linear" and values.dtype.kind != "f":
        if values.dtype.kind not in "biu":
            raise ArgumentError(f"The names in {name!r} cannot be interpolated.", "interpolation")
        values = np.where(_rows(valid, values), values, np.nan)
    since, span = centres - times[left], times[right] - times[left]
    is_inside = (span > 0) & (span <= max(GAP * usual, bins.width))
    is_discrete = covariate.interpolation is None and _is_discrete(values[valid])
    # At the ends and beside gaps, a sample stands for the bin that it falls in and little more.
    reach = usual if is_discrete else min(usual, 0.01 * (times[-1] - times[0]))
    trails = (before >= 0) & (since <= max(reach - 2 * slack, bins.width / 2 + slack))
    leads = (times[right] >= centres) & (times[right] - centres < bins.width / 2 - slack)
    left = np.where(leads & ~is_inside & ~trails, right, left)
    known = (is_inside | trails | leads) & valid[left]
    # Whole numbers and names are held anyway, but only while samples come as often as usual.
    is_cut_short = usual > 10 * bins.width and (~known & (before >= 0) & valid[left]).any()
    if covariate.interpolation is None and (is_cut_short or not is_discrete):
        for doubt in plausibility.doubt_interpolation(
            name, times[valid], values[valid], bins.width
        ):
            warn(doubt)
    if is_discrete:
        return values[left], known

    path, moves = _Path(values), is_inside & (since > slack)
    result = path.between(left, np.where(moves, right, left), since / np.where(moves, span, np.inf))
    known &= valid[right] | ~moves
    first, end = (np.searchsorted(times, bins.starts - slack + edge) for edge in (0, bins.width))
    if (dense := np.flatnonzero(end - first >= DENSE)).size:
        means = path.mean(first[dense], end[dense])
        whole = _finite_rows(means)
        result[dense[whole]] = means[whole]
    return result, known


def _samples(
    name: str, stamps: object, covariate: Described
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times, values and which are valid, in time order and with one sample for each time."""
    times, is_timed = _read(name, stamps)
    values, valid = _measured(name, covariate)
    if times.dtype.kind not in "iuf" or times.size != len(times) or len(times) != len(values):
        raise ValueError(
            f"Expected the covariate {name!r} as (times, values) with a time in seconds for each "
            f"row, got times of shape {times.shape} and values of shape {values.shape}."
        )
    times = times.astype(np.float64).ravel()
    order = np.lexsort((valid, times))  # of samples with one time, the last valid one counts
    order = order[is_timed[order]]
    if not valid[order].any():
        raise ValueError(f"The covariate {name!r} has no finite sample. Check its source.")
    steps, span = np.diff(times[is_timed]), np.ptp(times[is_timed])
    n_falls = np.count_nonzero(steps < -span / 2)
    if 0 < n_falls < len(steps) / 20 and np.mean(np.abs(np.diff(order)) > 1) > 0.25:
        raise ArgumentError(
            f"The times of {name!r} restart, as if in each trial. Put them on the clock of the "
            "spikes, or give a row for each pattern.",
            "covariates",
        )
    order = order[np.r_[np.diff(times[order]) > 0, True]]
    return times[order], values[order], valid[order]


def _check_clocks(
    name: str, times: np.ndarray, starts: np.ndarray, bins: Bins, covariate: Described
) -> None:
    low, high = starts.min(), starts.max() + bins.width
    both = plausibility.describe_spans(name, times, low, high)
    is_held = covariate.interpolation == "step"
    if times[0] > high or (times[-1] < low and not is_held):
        raise ArgumentError(
            f"{both}: they do not overlap. {plausibility.CLOCK_ADVICE}", *plausibility.CLOCK_OPTIONS
        )
    if not bins.one_clock and times[-1] - times[0] > 1.9 * (high - low):
        raise ValueError(
            f"{both}, since each of its trials is timed from its own onset. Give a row for each "
            "pattern, or the time course of one trial if all trials share it."
        )
    # It may have been measured only in the part of the recording that was kept.
    fits_part = np.abs(times[[0, -1]] - (low, high)).sum() < (high - low) / 4
    recorded = bins.recorded if bins.recorded and not fits_part else (low, high)
    if is_held and np.count_nonzero(times < recorded[0]) == 1:  # the first value may be long set
        times = np.maximum(times, recorded[0])
    for doubt in plausibility.doubt_clock(name, times, recorded, covariate.stated):
        warn(doubt)


def _measured(name: str, covariate: Described) -> tuple[np.ndarray, np.ndarray]:
    """The values, and a mask of the rows that hold neither NaN nor a placeholder.

    A coordinate is often truly 0, so 0 marks a lost sample only where it fills the row.
    """
    values, valid = _read(name, covariate.given)
    if covariate.missing is None:
        for doubt in plausibility.doubt_placeholders(name, values[valid]):
            warn(doubt)
        return values, valid
    rows = values.reshape(len(values), -1)
    for mark in np.ravel(np.array(covariate.missing, object)):
        if not isinstance(mark, Real | str) or (isinstance(mark, str) and rows.dtype.kind != "U"):
            raise ArgumentError(
                f"Expected missing as numbers for {name!r}, got {covariate.missing!r}.", "missing"
            )
        is_marked = rows == mark
        valid &= ~(is_marked.all(axis=1) if mark == 0 else is_marked.any(axis=1))
    if values.dtype.kind == "f":
        values[~valid] = np.nan
    return values, valid


def _read(name: str, given: object) -> tuple[np.ndarray, np.ndarray]:
    """A copy of `given` as numbers or names, and a mask of its rows with no missing value."""
    if isinstance(given, torch.Tensor):
        given = (given.float() if given.dtype == torch.bfloat16 else given).numpy(force=True)
    try:
        values = np.array(given)
    except ValueError:
        raise ValueError(f"The rows of the covariate {name!r} differ in length.") from None
    if values.ndim == 0 or values.size == 0 or values.dtype.kind not in "biufUSO":
        raise ValueError(
            f"Expected the covariate {name!r} as an array of numbers or names with a row for each "
            f"pattern, as (times, values), or as a pynapple Tsd; got {given!r:.60}."
        )
    missing = np.zeros(values.shape, bool)
    if isinstance(given, np.ma.MaskedArray):
        missing = np.ma.getmaskarray(given).copy()
    if values.dtype.kind == "O":
        missing |= np.vectorize(_is_missing, otypes=[bool])(values)
        if not missing.all():
            values[missing] = values[~missing][:1]
        values = np.array(values.tolist())
    if values.dtype.kind in "OS":
        values = (
            np.char.decode(values.astype(bytes)) if values.dtype.kind == "S" else values.astype(str)
        )
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    if values.dtype.kind == "f":
        values[missing | np.isinf(values)] = np.nan
        return values, _finite_rows(values)
    return values, np.count_nonzero(missing.reshape(len(missing), -1), axis=1) == 0


def _is_missing(value: object) -> bool:
    return value is None or type(value).__name__ == "NAType" or bool(np.any(value != value))


def _is_discrete(values: np.ndarray) -> bool:
    """Whether values between those given have no meaning. MATLAB keeps categories as floats."""
    if values.dtype.kind != "f":
        return True
    return bool((values == np.round(values)).all()) and 2 * len(np.unique(values)) <= len(values)


def _finite_rows(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values).reshape(len(values), -1).all(axis=1)


def _rows(factors: np.ndarray, like: np.ndarray) -> np.ndarray:
    return factors.reshape(-1, *[1] * (like.ndim - 1))
