"""Dividing a recording for cross-validation."""

import math

import numpy as np

from rp_torch.data import Raster

N_SPLITS = 5  # a fifth of the patterns is held out at a time
MIN_PATTERNS = 100  # with fewer, a held-out score says next to nothing
_ENOUGH = 4000  # held-out patterns
_BLOCKS = 30


def assign_folds(raster: Raster, n_folds: int, rng: np.random.Generator) -> np.ndarray:
    """Each pattern's fold, `[patterns]`. No fold is empty unless there are fewer patterns.

    Neighbouring bins are correlated, so a fold is made of whole trials, or of contiguous blocks
    where trials are too few. They are dealt out like cards, in the order of label and time, which
    spreads every fold over the recording and over the labels.
    """
    groups = raster.trials
    if groups is None or count_trials(raster) < n_folds:
        groups = np.arange(len(raster)) * _BLOCKS // len(raster)
    _, first, group_of = np.unique(groups, return_index=True, return_inverse=True)
    order = np.lexsort((first,) if raster.labels is None else (first, raster.labels[first]))
    # Each round is shuffled, or the folds could fall into step with a periodic stimulus.
    rounds = np.tile(np.arange(n_folds), (math.ceil(len(first) / n_folds), 1))
    fold_of = np.empty(len(first), np.intp)
    fold_of[order] = rng.permuted(rounds, axis=1).ravel()[: len(first)]
    return fold_of[group_of]


def count_trials(raster: Raster) -> int:
    """The number of trials, or 0 if one of them is too much of the recording to hold out."""
    if raster.trials is None:
        return 0
    sizes = np.unique(raster.trials, return_counts=True)[1]
    return len(sizes) if 3 * sizes.max() <= len(raster) else 0


def splits_needed(n_patterns: int) -> int:
    """How many of the fifths to hold out in turn: one in a long recording, all in a short one."""
    return min(N_SPLITS, math.ceil(_ENOUGH * N_SPLITS / n_patterns))
