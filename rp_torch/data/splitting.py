"""Which patterns to hold out. The `hold_out` functions return a mask, true for test."""

import numpy as np

MAX_BLOCKS = 10
MIN_BLOCK_LENGTH = 20
N_STRETCHES = 8


def hold_out_groups(
    groups: np.ndarray, labels: np.ndarray | None, fraction: float, rng: np.random.Generator
) -> np.ndarray:
    """Hold out whole groups at random, the same share of each label's groups."""
    _, first, group_of = np.unique(groups, return_index=True, return_inverse=True)
    n_groups = len(first)
    strata = _strata(None if labels is None else labels[first], n_groups)
    sizes = np.bincount(strata)

    # Line up each label's groups in random order along [0, 1] and cut all the lines at one point.
    order = np.lexsort((rng.random(n_groups), strata))
    size = sizes[strata[order]]
    rank = np.arange(n_groups) - (np.cumsum(sizes) - sizes)[strata[order]]
    place = (rank + 0.5) / size + (rank == size - 1)  # a label's last group stays for training
    chosen = order[np.lexsort((rng.random(n_groups), place))][: _share(n_groups, fraction)]
    return np.isin(group_of, chosen)


def hold_out_blocks(
    n_patterns: int, labels: np.ndarray | None, fraction: float, rng: np.random.Generator
) -> np.ndarray:
    """Cut each label's patterns into equal stretches and hold out one block from each stretch."""
    strata = _strata(labels, n_patterns)
    test = np.zeros(n_patterns, dtype=bool)
    for members in np.split(np.argsort(strata, kind="stable"), np.cumsum(np.bincount(strata))):
        if len(members) < 2:
            continue
        n_test = _share(len(members), fraction)
        n_blocks = min(n_test, len(members) - n_test) // MIN_BLOCK_LENGTH
        n_blocks = max(1, min(n_blocks, MAX_BLOCKS))
        lengths = [len(block) for block in np.array_split(np.arange(n_test), n_blocks)]
        for stretch, length in zip(np.array_split(members, n_blocks), lengths, strict=True):
            offset = rng.integers(len(stretch) - length + 1)
            test[stretch[offset : offset + length]] = True
    return test


def stretches(trials: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Gather trials that follow one another in time into a few groups, `[patterns]`."""
    _, first, trial_of = np.unique(trials, return_index=True, return_inverse=True)
    rank = np.argsort(np.argsort(times[first], kind="stable"))
    return (rank * N_STRETCHES // len(rank))[trial_of]


def overlapping(starts: np.ndarray, others: np.ndarray, width: float) -> np.ndarray:
    """A mask of the bins at `starts` that share time with a bin at one of `others`."""
    others, reach = np.sort(others), width * (1 - 1e-3)  # bins that only touch do not
    low = np.searchsorted(others, starts - reach, side="left")
    return np.searchsorted(others, starts + reach, side="right") > low


def _strata(labels: np.ndarray | None, n: int) -> np.ndarray:
    """Number the labels; those that occur once cannot be divided, and share one number."""
    if labels is None:
        return np.zeros(n, dtype=np.intp)
    _, strata, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    return np.where(sizes[strata] > 1, strata + 1, 0)


def _share(n: int, fraction: float) -> int:
    return min(max(round(fraction * n), 1), n - 1)
