"""Folds for cross-validation. What is fitted shares no bin, or bin's past, with what is scored."""

import math
from collections.abc import Sequence

import numpy as np

from rp_torch.data.raster import Raster

N_SPLITS = 5  # a fifth of the patterns is held out at a time
MIN_PATTERNS = 100  # with fewer, a held-out score says next to nothing
_ENOUGH = 4000  # held-out patterns
_BLOCKS = 30
_TOUCHING = 1e-3  # of a bin: an overlap this small is a rounding error in the times


class Folds:
    """A raster divided into folds, each spread over the recording and over its labels.

    Neighbouring bins are correlated, so a fold is made of whole trials, or of contiguous blocks
    where trials are too few. Patterns in different folds can still cover the same time: trials may
    overlap, sliding windows share bins, and a model may read earlier bins. `split` fits none that
    does so with a held-out one. Where that would cost many patterns, the folds are blocks of the
    recording's clock instead, so that all copies of a bin fall into one fold.

    Args:
        raster: the patterns to divide.
        n_folds: no fold is empty unless there are fewer patterns than this.
        seed: fixes which trials or blocks go to which fold.
        reach: how many earlier bins a model reads, within a trial or unbroken segment. At most a
            tenth of the recording is counted, so that a very short one can still be fitted.

    Attributes:
        of: each pattern's fold, `[patterns]`.
    """

    def __init__(
        self, raster: Raster, n_folds: int = N_SPLITS, seed: int = 0, *, reach: int = 0
    ) -> None:
        self.n_folds, size = n_folds, len(raster)
        clock, depth = _clock(raster), raster.depth
        self._starts = clock - np.minimum(depth, min(reach, size // 10))
        self._stops = clock + raster.span - _TOUCHING

        has_trials = raster.trials is not None and count_trials(raster) >= n_folds
        rank = np.searchsorted(np.sort(clock), clock)
        for groups, tolerable in (
            (raster.trials if has_trials else np.arange(size) * _BLOCKS // size, 0.05),
            (rank * max(_BLOCKS, n_folds) // size, 0.25),
            (rank * n_folds // size, 1.0),
        ):
            self.of = _deal(np.asarray(groups), raster.labels, n_folds, seed)
            lost = sum(self._touching(self.of == fold).sum() for fold in range(n_folds))
            if lost <= tolerable * size * (n_folds - 1):
                break

    def split(self, held_out: int | Sequence[int] = 0) -> tuple[np.ndarray, np.ndarray]:
        """Returns masks `[patterns]` of those to fit and to score, with these folds held out."""
        scored = np.isin(self.of, held_out)
        fitted = ~scored & ~self._touching(scored)
        if not fitted.any():
            raise ValueError(
                "The patterns overlap too much to hold any out. Use shorter trials or windows, or "
                "a longer recording."
            )
        return fitted, scored

    def apart(self) -> np.ndarray:
        """Returns a mask `[patterns]` of those that share no time with any other fold."""
        return ~np.any([self._touching(self.of == fold) for fold in range(self.n_folds)], axis=0)

    def _touching(self, chosen: np.ndarray) -> np.ndarray:
        """A mask of the other patterns that cover some of the same time as the `chosen` ones."""
        begun = np.searchsorted(np.sort(self._starts[chosen]), self._stops)
        ended = np.searchsorted(np.sort(self._stops[chosen]), self._starts, side="right")
        return ~chosen & (begun > ended)


def has_overlap(raster: Raster) -> bool:
    """Whether any two patterns cover some of the same time."""
    return bool((np.diff(np.sort(_clock(raster))) < raster.span - _TOUCHING).any())


def ticks_of(raster: Raster) -> np.ndarray:
    """Each pattern's start in whole bins from the earliest. Copies of one bin share theirs."""
    clock = _clock(raster)
    return np.floor(clock - clock.min() + 0.5 + _TOUCHING).astype(np.int64)


def count_trials(raster: Raster) -> int:
    """The number of trials, or 0 if one of them is too much of the recording to hold out."""
    if raster.trials is None:
        return 0
    sizes = np.unique(raster.trials, return_counts=True)[1]
    return len(sizes) if 3 * sizes.max() <= len(raster) else 0


def splits_needed(n_patterns: int) -> int:
    """How many of the fifths to hold out in turn: one in a long recording, all in a short one."""
    return min(N_SPLITS, math.ceil(_ENOUGH * N_SPLITS / n_patterns))


def _clock(raster: Raster) -> np.ndarray:
    """The start of each pattern, in bins. Patterns that start together are copies of one bin."""
    if raster.times is None or not raster.one_clock:
        return raster.positions.astype(np.float64)
    if raster.bin_size is None:
        return np.unique(raster.times, return_inverse=True)[1].astype(np.float64)
    return raster.times / raster.bin_size


def _deal(groups: np.ndarray, labels: np.ndarray | None, n_folds: int, seed: int) -> np.ndarray:
    """Each pattern's fold. The groups go to the folds in turn, in the order of label and time."""
    _, first, group_of = np.unique(groups, return_index=True, return_inverse=True)
    order = np.lexsort((first,) if labels is None else (first, labels[first]))
    # Each round is shuffled, or the folds could fall into step with a periodic stimulus.
    rounds = np.tile(np.arange(n_folds), (math.ceil(len(first) / n_folds), 1))
    shuffled = np.random.default_rng([seed, 0]).permuted(rounds, axis=1)
    fold_of = np.empty(len(first), np.intp)
    fold_of[order] = shuffled.ravel()[: len(first)]
    return fold_of[group_of]
