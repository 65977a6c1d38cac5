"""A recording as binary patterns, with the spike counts behind them."""

import copy
import math
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import overload

import numpy as np
import torch
from numpy.typing import ArrayLike, DTypeLike

from rp_torch import seeding
from rp_torch.checks import check_count, check_positive, warn
from rp_torch.data import covariates
from rp_torch.data.patterns import check_counts, check_patterns, column_names
from rp_torch.data.splitting import hold_out_blocks, hold_out_groups, overlapping, stretches
from rp_torch.data.units import UnitId, Units, check_unit_ids, find_units
from rp_torch.errors import ArgumentError

LONGEST_PAST = 1024  # of the bins left out before a pattern, this many are remembered


class Raster:
    """A recording as patterns: which neurons fired in each time bin.

    It is made from a matrix `[patterns, neurons]` of 0s and 1s, or of spike counts.

    Attributes:
        patterns: contiguous uint8 tensor `[patterns, neurons]` on the CPU, which is `counts > 0`.
        unit_ids: one distinct str or int per neuron. Where the source gave no names they are the
            neurons' positions in it, from 0, and `has_unit_names` is false.
        bin_size: the width of a bin in seconds, or None if it is not known.
        trials: array `[patterns]` of each pattern's trial, or None.
        labels: array `[patterns]` of each pattern's condition, numbers or names, or None.
        times: array `[patterns]` of the start of each bin in seconds, or None.
        covariates: by name, arrays `[patterns, ...]` of what was measured beside the spikes.
        one_clock: whether `times` are on one clock, so that bins at one time are the same bin.
            It is false if every trial has a moment in common, as when each starts from 0.
        span: how many consecutive bins a pattern covers, which is 1 except after `window`.
        origin: how a reader took its source, for the description.

    Example:
        >>> raster = rp.Raster([[0, 1], [1, 1], [0, 0]], bin_size=0.02)
        >>> raster.with_covariates(speed=([0.0, 0.06], [0.0, 6.0])).covariates["speed"]
        array([1., 3., 5.])
    """

    _counts: torch.Tensor | None = None  # kept only if some bin has two spikes of one neuron
    _held: frozenset[str] = frozenset()  # the covariates that change in steps
    _recorded: tuple[float, float] | None = None  # the span in seconds that it was cut from
    # The counts of bins that were left out, and for each pattern those directly before it.
    _left_out: np.ndarray | None = None  # [bins, neurons]
    _before: np.ndarray | None = None  # [patterns, 2]: the row after their last, and their number

    def __init__(
        self,
        patterns: object,
        *,
        unit_ids: Iterable[UnitId] | None = None,
        bin_size: float | None = None,
        trials: ArrayLike | None = None,
        labels: ArrayLike | None = None,
        times: ArrayLike | None = None,
    ) -> None:
        unit_ids = column_names(patterns) if unit_ids is None else unit_ids
        counts = patterns.counts if isinstance(patterns, Raster) else check_counts(patterns)
        if counts.ndim != 2:
            raise ValueError(
                f"Expected a matrix [patterns, neurons], got shape {tuple(counts.shape)}. "
                "Reshape it, or read trials × neurons × bins with load_raster."
            )
        has_repeats = bool(counts.numpy().max() > 1)
        self.patterns: torch.Tensor = counts.bool().view(torch.uint8) if has_repeats else counts
        self._counts = counts if has_repeats else None
        self.has_unit_names = unit_ids is not None
        self.unit_ids = check_unit_ids(
            range(self.n_neurons) if unit_ids is None else unit_ids, self.n_neurons
        )
        self.bin_size = None if bin_size is None else check_positive("bin_size", bin_size)
        self.trials = _per_pattern("trials", trials, len(self))
        self.labels = _per_pattern("labels", labels, len(self))
        self.times = _per_pattern("times", times, len(self), np.float64)
        self.covariates: dict[str, np.ndarray] = {}
        self.one_clock = _is_one_clock(self.times, self.trials)
        self.origin = ""
        # Neighbours in time differ by 1 here, so gaps stay visible after patterns are taken out.
        self._positions = _positions(self.times, self.bin_size, len(self))
        self._ticks = np.arange(len(self), dtype=np.float64)  # the clock in bins, if no times
        self.span = 1
        self._is_scattered = False  # by a random split

    def __setattr__(self, name: str, value: object) -> None:
        if name == "patterns":  # the counts were those of the patterns that are replaced
            super().__setattr__("_counts", None)
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        if "_span" in state:  # its name in rasters that earlier releases pickled
            self.span = vars(self).pop("_span")

    @property
    def counts(self) -> torch.Tensor:
        """The spikes in each bin, `[patterns, neurons]`: uint8, or int32 if some exceed 255.

        Where no count is above 1 this is `patterns` itself, as it is after new `patterns` are
        assigned. An edit of `patterns` in place does not reach counts that are kept apart.
        """
        return self.patterns if self._counts is None else self._counts

    @property
    def positions(self) -> np.ndarray:
        """A count `[patterns]` that rises by 1 from a bin to the next, and by more over a gap.

        :meta private:
        """
        return self._positions

    @property
    def runs(self) -> np.ndarray:
        """The number of each pattern's segment of unbroken bins, `[patterns]` from 0.

        A gap or a new trial starts a segment, and a change of label does not.
        """
        return np.r_[0, np.cumsum(self._breaks(self.trials))]

    @property
    def n_neurons(self) -> int:
        """The width of a pattern."""
        return self.patterns.shape[1]

    def __len__(self) -> int:
        return self.patterns.shape[0]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.patterns.numpy(), dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        rate = self.counts.numpy().mean()
        parts = [_count(self.n_neurons, "neuron"), _count(len(self), "pattern")]
        if self.trials is not None:
            parts[-1] += " in " + _count(len(np.unique(self.trials)), "trial")
        if self.labels is not None:
            parts[-1] += " with " + _count(len(np.unique(self.labels)), "label")
        if self.bin_size is None:
            parts += ["bin size not stated", f"mean rate {rate:.3g} per bin"]
        else:
            parts += [f"{self.bin_size * 1e3:g} ms bins"]
            parts += [f"mean rate {rate / self.bin_size:.3g} Hz"]
        if lost := describe_lost_spikes(self):
            parts += [lost]
        if self.covariates:
            parts += ["with " + " and ".join(self.covariates)]
        return f"Raster({', '.join(parts)}{self.origin and '; '}{self.origin})"

    @overload
    def __getitem__(self, index: int) -> torch.Tensor: ...
    @overload
    def __getitem__(self, index: slice | list | np.ndarray | torch.Tensor) -> "Raster": ...
    def __getitem__(
        self, index: int | slice | list | np.ndarray | torch.Tensor
    ) -> "Raster | torch.Tensor":
        """The raster of a slice, index array or mask of patterns; for an integer, that pattern."""
        if isinstance(index, int | Integral):
            return self.patterns[int(index)]
        if isinstance(index, tuple):
            raise ValueError("A raster is indexed by pattern only. Pick neurons with select.")
        rows = np.arange(len(self))[index.numpy(force=True) if torch.is_tensor(index) else index]
        return self._derive(lambda x: x[rows], rows)

    def with_covariates(
        self, /, *, missing: object = None, interpolation: object = None, **named: object
    ) -> "Raster":
        """Add what was measured beside the spikes: a stimulus, a position, the animal's state.

        Args:
            named: each an array with a row for every pattern, a pair `(times, values)` in seconds
                on the raster's clock, or a pynapple `Tsd`, `TsdFrame` or `TsdTensor`. Floats are
                interpolated at the centre of a bin, or averaged if it holds four samples or more,
                and go the short way round where an angle wraps. Integers and names last until
                the next sample. A raster without `times` starts at 0.
            missing: the value or values that mark a lost sample, such as −999. A 0 does so only
                where it fills the row. Like `interpolation`, it may be a dict by covariate.
            interpolation: `"step"` holds each value until the next, however late that comes, and
                the last to the end. `"linear"` interpolates, even between whole numbers.

        Returns:
            A raster with these among its `covariates`. Bins with no value (NaN, outside the
            samples, or in a gap of five usual intervals) are left out, with a warning, but their
            spikes remain the past of later bins. A doubtful clock, a likely placeholder and steps
            that were interpolated also give a warning.
        """
        bins = covariates.Bins(
            len(self), self.starts, self.bin_size or 0.0, self.one_clock, self._recorded
        )
        options = {"missing": missing, "interpolation": interpolation}
        raster, kept, lacking = copy.copy(self), np.ones(len(self), bool), []
        raster.covariates = dict(self.covariates)
        for name, given in covariates.describe(named, len(self), **options).items():
            raster.covariates[name], known = covariates.onto_bins(name, given, bins)
            raster._held = raster._held - {name} | (
                {name} if given.interpolation == "step" else set()
            )
            kept &= known
            lacking += [] if known.all() else [repr(name)]
        if not lacking:
            return raster
        names = " or ".join(lacking)
        if not kept.any():
            raise ValueError(f"Every bin lacks a value of {names}. Check for NaN, and the clocks.")
        warn(f"{np.count_nonzero(~kept):,} of {len(self):,} bins lack {names} and were left out.")
        whole, places = raster.unbroken()
        return whole.keeping(places[kept])

    def keeping(self, rows: np.ndarray) -> "Raster":
        """Returns these rising `rows` of an `unbroken` raster. The others remain their past.

        :meta private:
        """
        runs, raster = self.runs, self[rows]
        depth = rows - np.searchsorted(runs, runs[rows])
        n_before = np.minimum(np.diff(rows, prepend=-1) - 1, depth).clip(max=LONGEST_PAST)
        if n_before.any():
            raster._left_out = self.counts.numpy()[_ranges(rows, n_before)]
            raster._before = np.column_stack([np.cumsum(n_before), n_before])
        return raster

    def unbroken(self) -> tuple["Raster", np.ndarray]:
        """Returns the raster with the bins that lacked a covariate, and each pattern's row in it.

        Those bins take the covariates of the next pattern.

        :meta private:
        """
        if self._left_out is None or self._before is None:
            return self, np.arange(len(self))
        ends, n_before = self._before.T
        places = np.cumsum(n_before + 1) - 1
        owners = np.repeat(np.arange(len(self)), n_before + 1)
        whole, lags = self[owners], places[owners] - np.arange(len(owners))
        counts = whole.counts.numpy().astype(np.result_type(self._left_out, self.counts.numpy()))
        counts[lags > 0] = self._left_out[_ranges(ends, n_before)]
        whole = whole.with_counts(counts)
        whole._positions, whole._ticks = whole._positions - lags, whole._ticks - lags
        if whole.times is not None:
            whole.times = whole.times - lags * (self.bin_size or 0)
        whole._left_out = whole._before = None
        return whole, places

    @property
    def depth(self) -> np.ndarray:
        """How many bins directly before each pattern have known spikes, `[patterns]`.

        :meta private:
        """
        sizes = 1 + self._n_before()
        starts = np.cumsum(sizes) - sizes
        breaks = np.r_[True, self._breaks(self.trials, in_spikes=True)]
        return starts + sizes - 1 - np.maximum.accumulate(starts * breaks)

    def cut_from(self, first: float, last: float) -> "Raster":
        """Returns the raster, knowing that its recording ran between these times in seconds.

        :meta private:
        """
        raster = copy.copy(self)
        raster._recorded = first, last
        return raster

    def with_counts(self, counts: object) -> "Raster":
        """Returns the same bins and units with other spikes, `[patterns, neurons]`.

        :meta private:
        """
        raster, other = copy.copy(self), Raster(counts)
        raster.patterns, raster._counts = other.patterns, other._counts
        return raster

    def overlaps(self, other: "Raster") -> np.ndarray:
        """Returns a mask `[patterns]` of the bins that share time with `other` in a recording.

        :meta private:
        """
        if not (self.one_clock and other.one_clock) or self.times is None or other.times is None:
            return np.zeros(len(self), bool)
        return overlapping(self.times, other.times, self.bin_size or 0.0)

    def check_past(self) -> None:
        """Refuse a raster in which the patterns before a bin are not that bin's past.

        :meta private:
        """
        if self.span > 1:
            raise ValueError(
                "These patterns are sliding windows, so each one's past would leak the pattern "
                "itself. Use the raster as it was before window()."
            )
        if self._is_scattered or self._has_many_gaps(in_spikes=True):
            raise ArgumentError(
                "These bins were picked or shuffled one by one, as by split(by='random'). The "
                "past of each lies in the other part, so such a split would leak. Split by "
                "'blocks' or 'trials', and keep the bins in time order.",
                "by",
            )

    def split(
        self, test_fraction: float = 0.25, *, by: str | None = None, seed: int | None = None
    ) -> tuple["Raster", "Raster"]:
        """Returns the patterns divided into `(train, test)`, each in time order.

        Neighbouring bins are correlated, so the default holds out whole trials (`by="trials"`)
        where there are several, and otherwise contiguous blocks spread over the recording
        (`by="blocks"`). `by="random"` holds out single patterns. Every label gives up the same
        share. Where trials overlap, the bins that share time with the test part are left out of
        the training part, with a warning.
        """
        if not isinstance(test_fraction, Real) or not 0 < test_fraction < 1:
            raise ArgumentError(
                f"Expected test_fraction between 0 and 1, got {test_fraction!r}.", "test_fraction"
            )
        if by not in (None, "trials", "blocks", "random"):
            raise ArgumentError(f"Expected by='trials', 'blocks' or 'random', got {by!r}.", "by")
        if len(self) < 2:
            raise ValueError("One pattern cannot be split. Use a longer recording.")

        rng = seeding.generator(seed)
        if by == "random":
            test = hold_out_groups(np.arange(len(self)), self.labels, test_fraction, rng)
        elif by != "blocks" and self.trials is not None and len(np.unique(self.trials)) > 1:
            test = hold_out_groups(self.trials, self.labels, test_fraction, rng)
            if self.times is not None and self[~test].overlaps(self[test]).mean() > 0.25:
                neighbours = stretches(self.trials, self.times)  # scattered trials cost too much
                test = hold_out_groups(neighbours, None, test_fraction, rng)
        elif by == "trials":
            raise ArgumentError("by='trials' needs at least two trials. Use by='blocks'.", "by")
        else:
            test = hold_out_blocks(len(self), self.labels, test_fraction, rng)

        whole = copy.copy(self)
        whole._is_scattered |= by == "random"
        train, held_out = whole[~test], whole[test]
        if (shared := train.overlaps(held_out)).all():
            raise ArgumentError(
                "The trials overlap so much that every training bin is also a test bin. Use "
                "shorter trials or a shorter event_window.",
                "trials",
                "event_window",
            )
        if shared.any():
            warn(
                f"Trials overlap: {np.count_nonzero(shared):,} of {len(train):,} training bins "
                "share time with the test bins, and were left out."
            )
            train = train[~shared]
        return train, held_out

    def select(self, units: Units) -> "Raster":
        """Returns the raster of some neurons: `unit_ids` in the order wanted, a slice or a mask."""
        columns = find_units(self.unit_ids, units)
        raster = self._derive(lambda x: x.take(columns, axis=1), slice(None))
        if self._left_out is not None:
            raster._left_out = self._left_out[:, columns]
        raster.unit_ids = check_unit_ids((self.unit_ids[i] for i in columns), len(columns))
        return raster

    def window(self, n_bins: int) -> "Raster":
        """Returns every `n_bins` consecutive patterns joined into one of `n_bins × neurons`.

        The earliest bin comes first and gives the time and the covariates; unit `u` in the `k`-th
        bin is named `"u@k"`. Windows slide by one bin and never cross a gap or the edge of a
        trial or label.
        """
        rows = self._spans(check_count("n_bins", n_bins))
        joined = rows[:, None] + np.arange(n_bins)
        raster = self._derive(lambda x: x[joined].reshape(len(rows), -1), rows)
        if n_bins > 1:
            raster.span, raster._left_out, raster._before = self.span + n_bins - 1, None, None
            raster.unit_ids = tuple(f"{unit}@{k}" for k in range(n_bins) for unit in self.unit_ids)
        return raster

    def rebin(self, bin_size: float | None = None, *, factor: int | None = None) -> "Raster":
        """Returns the raster in wider bins of `bin_size` seconds, or `factor` bins each.

        Counts are summed, so a neuron is 1 if it fired in any of the merged bins. Merging starts
        afresh in each trial and after each gap; bins left over at the end of one are dropped.
        Covariates are averaged, and categories are those of the middle bin. Lost frames that
        are scattered throughout are no gaps: a wide bin is kept if most of it has covariates.
        """
        if (bin_size is None) == (factor is None):
            raise ValueError("Give rebin either bin_size or factor.")
        if bin_size is not None:
            if self.bin_size is None:
                raise ValueError("This raster's bin size is not known. Use rebin(factor=...).")
            factor = round(check_positive("bin_size", bin_size) / self.bin_size)
            if not math.isclose(factor * self.bin_size, bin_size, rel_tol=1e-6):
                raise ArgumentError(
                    f"Bins of {self.bin_size:g} s cannot be merged into bins of {bin_size:g} s. "
                    f"Choose a bin_size that is a whole multiple of {self.bin_size:g}.",
                    "bin_size",
                )
        factor = check_count("factor", factor)
        if self._before is not None and self._has_many_gaps():  # scattered lost frames
            whole, places = self.unbroken()
            first = whole._first_of_merged(factor)
            n_known = np.searchsorted(places, first + factor) - np.searchsorted(places, first)
            return whole.rebin(factor=factor).keeping(np.flatnonzero(2 * n_known > factor))
        rows = self._first_of_merged(factor)
        patterns, counts = self.patterns.numpy(), self.counts.numpy()
        sums = np.zeros((len(rows), self.n_neurons), np.min_scalar_type(factor * int(counts.max())))
        for offset in range(factor):  # `patterns` decides, in case it was edited in place
            merged = patterns[rows + offset] * np.maximum(counts[rows + offset], 1)
            sums += merged.astype(sums.dtype, copy=False)

        raster = self[rows].with_counts(sums)
        raster.covariates = {
            name: covariates.merge(values, rows, factor, name in self._held)
            for name, values in self.covariates.items()
        }
        steps = np.where(np.diff(self._positions[rows], prepend=0) == factor, 1, 2)
        raster._positions = np.cumsum(steps)
        raster._ticks = self._ticks[rows] / factor
        raster._left_out = raster._before = None
        if self.bin_size is not None:
            raster.bin_size = float(bin_size or f"{factor * self.bin_size:.12g}")
        return raster

    def _derive(
        self, take: Callable[[np.ndarray], np.ndarray], rows: np.ndarray | slice
    ) -> "Raster":
        """The raster of what `take` picks from a matrix, with what is known about these `rows`."""
        patterns = take(self.patterns.numpy())
        if patterns.ndim != 2 or patterns.size == 0:
            raise ValueError(
                f"The selection is empty or not a matrix: it has shape {patterns.shape}. "
                "Keep at least one pattern and one neuron."
            )
        raster = copy.copy(self)
        if self._recorded is None and (starts := self.starts) is not None:
            raster._recorded = starts.min(), starts.max() + (self.bin_size or 0)
        raster.patterns = torch.from_numpy(np.ascontiguousarray(patterns))
        if self._counts is not None and (counts := take(self._counts.numpy())).max() > 1:
            raster._counts = torch.from_numpy(np.ascontiguousarray(counts))
        for name in ("trials", "labels", "times", "_positions", "_ticks", "_before"):
            if (values := getattr(self, name)) is not None:
                setattr(raster, name, values[rows])
        raster.covariates = {name: values[rows] for name, values in self.covariates.items()}
        return raster

    @property
    def starts(self) -> np.ndarray | None:
        """The start of each bin in seconds; from 0 if only the bin size is known.

        :meta private:
        """
        if self.times is None and self.bin_size is not None:
            return self._ticks * self.bin_size
        return self.times

    def _n_before(self) -> np.ndarray:
        """How many left-out bins are remembered before each pattern."""
        return np.zeros(len(self), np.intp) if self._before is None else self._before[:, 1]

    def _has_many_gaps(self, *, in_spikes: bool = False) -> bool:
        gaps = self._breaks(in_spikes=in_spikes)
        if self.trials is not None:
            gaps &= self.trials[1:] == self.trials[:-1]
        return bool(np.count_nonzero(gaps) > 20 + len(self) / 8)

    def _breaks(self, *groups: np.ndarray | None, in_spikes: bool = False) -> np.ndarray:
        """A mask `[patterns − 1]` of the steps that cross a gap or the edge of a group.

        Bins that lacked a covariate are no gap `in_spikes`.
        """
        breaks = np.diff(self._positions) != 1 + (self._n_before()[1:] if in_spikes else 0)
        for values in groups:
            if values is not None:
                breaks |= values[1:] != values[:-1]
        return breaks

    def _segment_starts(self) -> np.ndarray:
        """For each pattern, the row at which its segment begins."""
        breaks = self._breaks(self.trials, self.labels)
        return np.maximum.accumulate(np.arange(len(self)) * np.r_[True, breaks])

    def _first_of_merged(self, factor: int) -> np.ndarray:
        rows = self._spans(factor)
        return rows[(rows - self._segment_starts()[rows]) % factor == 0]

    def _spans(self, n_bins: int) -> np.ndarray:
        """The rows that begin `n_bins` consecutive bins."""
        depth = np.arange(len(self)) - self._segment_starts()
        if depth.max() + 1 < n_bins:
            raise ValueError(
                f"Nowhere are there {n_bins} consecutive bins: the longest trial or segment "
                f"has {depth.max() + 1}. Join fewer bins, or do it before a random split."
            )
        return np.flatnonzero(depth >= n_bins - 1) - (n_bins - 1)


def as_raster(data: object, n_neurons: int | None = None) -> Raster:
    """Returns `data` if it is a `Raster`, or else the raster of `[patterns, neurons]`."""
    patterns = check_patterns(data, n_neurons)
    return data if isinstance(data, Raster) else Raster(patterns, unit_ids=column_names(data))


def lost_spikes(raster: Raster) -> tuple[float, np.ndarray]:
    """The share of spikes that follow another in their bin, of all neurons and of each."""
    if raster.counts is raster.patterns:
        return 0.0, np.zeros(raster.n_neurons)
    spikes, active = (x.numpy().sum(0, dtype=np.int64) for x in (raster.counts, raster.patterns))
    return 1 - active.sum() / spikes.sum(), (spikes - active) / np.maximum(spikes, 1)


def describe_lost_spikes(raster: Raster) -> str:
    """`lost_spikes` in words, with the neuron that loses most. Empty if none are lost."""
    share, shares = lost_spikes(raster)
    if share <= 0:
        return ""
    worst = f" ({100 * shares.max():.3g}% for unit {raster.unit_ids[shares.argmax()]})"
    return f"{100 * share:.3g}% of spikes lost to 0/1 coding" + worst * (raster.n_neurons > 1)


def _ranges(ends: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The `sizes` whole numbers below each of `ends`, one range after another."""
    return np.arange(sizes.sum()) + np.repeat(ends - np.cumsum(sizes), sizes)


def _count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'s' * (n != 1)}"


def _per_pattern(
    name: str, values: ArrayLike | None, n_patterns: int, dtype: type | None = None
) -> np.ndarray | None:
    if values is None:
        return None
    array = np.array(values.numpy(force=True) if torch.is_tensor(values) else values, dtype=dtype)
    if array.shape != (n_patterns,):
        raise ValueError(
            f"Expected {name} with one entry for each of the {n_patterns} patterns, got shape "
            f"{array.shape}. Repeat a trial's entry for each of its bins."
        )
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        raise ValueError(
            f"The {name} contain NaN or infinity. Drop those patterns or fill them in."
        )
    return array.astype(str) if array.dtype.kind in "OS" else array


def _positions(times: np.ndarray | None, bin_size: float | None, n_patterns: int) -> np.ndarray:
    if times is None or n_patterns == 1:
        return np.arange(n_patterns)
    steps = np.diff(times)
    usual = bin_size or np.median(steps)
    return np.r_[0, np.cumsum(np.where(np.abs(steps - usual) <= 0.25 * usual, 1, 2))]


def _is_one_clock(times: np.ndarray | None, trials: np.ndarray | None) -> bool:
    if times is None or (np.diff(times) > 0).all():
        return True
    if trials is None:
        return False
    edges = np.flatnonzero(np.r_[True, trials[1:] != trials[:-1]])
    first, last = np.minimum.reduceat(times, edges), np.maximum.reduceat(times, edges)
    return bool(first.max() > last.min()) and 2 * len(np.unique(first)) > len(first)
