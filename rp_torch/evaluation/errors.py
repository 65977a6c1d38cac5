"""Standard errors from a jackknife over blocks, which allows for correlation between bins.

`blocks_of` gathers patterns into blocks: whole trials where there are enough, and stretches of time
otherwise. `jackknife` gives the error of any estimate from its values without each block in turn.
The order in which trials are stored plays no part.
"""

import zlib
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, stats

from rp_torch.data import Raster
from rp_torch.data.folds import has_overlap, ticks_of

MOST_BLOCKS = 128
FEWEST_TRIALS = 5
_FEWEST_DOF = 4  # with fewer, Student's factor would multiply an error many times over


class Measured(NamedTuple):
    """Values, the variances of their errors, and the degrees of freedom of those variances.

    `between_labels` is the variance that would be added if the labels were drawn at random.
    """

    value: np.ndarray
    variance: np.ndarray
    dof: np.ndarray
    between_labels: np.ndarray | float = 0.0

    @property
    def stderr(self) -> np.ndarray:
        """Widened by Student's factor, so that ±1.96 of it covers 95% even with few blocks."""
        return np.sqrt(self.variance) * stats.t.ppf(0.975, self.dof) / stats.norm.ppf(0.975)


class Blocks:
    """A division of patterns into blocks. Indexing it gives the blocks of some of the patterns.

    Attributes:
        numbers: the block of each pattern, `[patterns]` from 0.
        sizes: the patterns in each block, `[blocks]`.
        labels: the condition of each pattern, `[patterns]`, or None.
        in_time: whether the blocks follow one another in time. If not, they are independent.
    """

    def __init__(
        self, numbers: np.ndarray, labels: np.ndarray | None = None, *, in_time: bool = False
    ) -> None:
        sizes = np.bincount(numbers)
        self.numbers, self.sizes = (np.cumsum(sizes > 0) - 1)[numbers], sizes[sizes > 0]
        self.labels, self.in_time = labels, in_time

    def __getitem__(self, rows: np.ndarray) -> "Blocks":
        labels = None if self.labels is None else self.labels[rows]
        return Blocks(self.numbers[rows], labels, in_time=self.in_time)

    @cached_property
    def design(self) -> np.ndarray:
        """An orthonormal basis `[blocks, labels]` for the mean and the labels' effects on blocks.

        Labels that have under two blocks each are too many to estimate, and count as random.
        """
        n = len(self.sizes)
        columns = np.ones((n, 1))
        if self.labels is not None:
            names, label = np.unique(self.labels, return_inverse=True)
            if 2 * (k := len(names)) <= n:
                counts = np.bincount(self.numbers * k + label, minlength=n * k).reshape(n, k)
                excess = counts - np.outer(self.sizes, counts.sum(0)) / len(label)
                columns = np.column_stack([columns, excess / self.sizes.mean()])
        return linalg.orth(columns, rcond=1e-9)


def blocks_of(raster: Raster, most: int = MOST_BLOCKS) -> Blocks:
    """At most `most` blocks, in time order if that is known.

    Trials that are not on one clock have no known order, and are taken as independent. Where
    trials overlap, all copies of a bin are in one block.
    """
    times = raster.times if raster.one_clock else None
    order = np.arange(len(raster)) if times is None else np.argsort(times, kind="stable")
    unit, in_time = np.empty_like(order), True
    if raster.trials is None:
        unit[order] = np.arange(len(raster))
    else:
        order = order[np.argsort(raster.trials[order], kind="stable")]
        names = raster.trials[order]
        trials = np.split(order, np.flatnonzero(names[1:] != names[:-1]) + 1)
        if times is None:
            # Sorted by their contents and then shuffled, they reach one random order from any.
            if (labels := raster.labels) is not None:
                trials.sort(key=lambda rows: str(labels[rows[0]]))
            patterns = raster.patterns.numpy()
            trials.sort(key=lambda rows: zlib.crc32(patterns[rows].tobytes()))
            trials = [trials[k] for k in np.random.default_rng(0).permutation(len(trials))]
        else:
            trials.sort(key=lambda rows: times[rows[0]])
        if len(trials) < FEWEST_TRIALS:
            unit[np.concatenate(trials)] = np.arange(len(raster))
        else:
            unit[np.concatenate(trials)] = np.arange(len(trials)).repeat(list(map(len, trials)))
            in_time = times is not None
        if times is not None and has_overlap(raster):  # a bin's copies go with its earliest trial
            copy_of = np.unique(ticks_of(raster), return_inverse=True)[1]
            earliest = np.full(len(raster), len(raster))
            np.minimum.at(earliest, copy_of, unit)
            unit = np.unique(earliest[copy_of], return_inverse=True)[1]
    n_units = unit.max() + 1
    return Blocks(unit * min(n_units, most) // n_units, raster.labels, in_time=in_time)


def mean_of(values: np.ndarray, blocks: Blocks) -> Measured:
    """The mean of `values [patterns]`. One pattern, or an infinite value, has an infinite error."""
    mean = values.mean()
    if not np.isfinite(mean):
        return Measured(mean, np.array(np.inf), np.array(1.0))
    others = np.maximum(len(values) - blocks.sizes, 1)
    return jackknife(mean, mean - np.bincount(blocks.numbers, values - mean) / others, blocks)


def ratio_of(above: np.ndarray, below: np.ndarray, blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """A ratio of totals and its standard error, from each block's sums `[blocks, columns]`.

    Both are NaN where `below` is all zeros. The error is infinite where it lies in one block.
    """
    total, others = below.sum(0), below.sum(0) - below
    ratio = above.sum(0) / np.where(total > 0, total, 1)
    without = (above.sum(0) - above) / np.where(others > 0, others, 1)
    stderr = np.where((others > 0).all(0), jackknife(ratio, without, blocks).stderr, np.inf)
    return np.where(total > 0, ratio, np.nan), np.where(total > 0, stderr, np.nan)


def jackknife(value: np.ndarray, without: np.ndarray, blocks: Blocks) -> Measured:
    """An estimate `value [...]` with its error, from its values `without [blocks, ...]` each block.

    The error is that of a repeat of the experiment with the same labels, so the differences
    between labels are regressed out. Blocks that follow one another in time may be correlated, so
    their autocovariances are summed for as long as they stay positive.
    """
    n = len(blocks.sizes)
    if n < 2:
        return Measured(value, np.full_like(value, np.inf), np.ones_like(value))
    shifts = (value - without).reshape(n, -1) * (1 - blocks.sizes / blocks.sizes.sum())[:, None]
    shifts -= shifts.mean(0)
    effects = blocks.design.T @ shifts
    variance, dof = _variance_of_sum(shifts - blocks.design @ effects, blocks)
    parts = variance, dof, (effects**2).sum(0)
    return Measured(value, *(part.reshape(np.shape(value)) for part in parts))


def _variance_of_sum(residuals: np.ndarray, blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """The variance of each column's sum, and its degrees of freedom, from `[blocks, columns]`."""
    n = len(residuals)
    # The regression removes a known share of the variance from the products at each lag.
    removed = _lagged_products(blocks.design, n // 4 if blocks.in_time else 0).sum(1) / n
    left = 1 - removed.cumsum()
    n_lags = np.logical_and.accumulate(left[1:] > 0.25).sum()
    products = _lagged_products(residuals, n_lags)
    sums = np.maximum(products.cumsum(0), products[0]).clip(min=0)
    variance = np.zeros(residuals.shape[1])
    for _ in range(3):  # which lags are positive depends on what was removed, and so on the result
        positive = products[1:] + np.outer(removed[1 : n_lags + 1], variance) > 0
        lags = np.logical_and.accumulate(positive, axis=0).sum(0)
        total = sums[lags, np.arange(len(lags))]
        variance = total / left[lags]
    # A degree of freedom takes the geometric mean of the window and the correlation time, in
    # blocks. In simulations the window alone covers too often, and the correlation time too rarely.
    duration = np.divide(total, products[0], out=np.ones_like(total), where=products[0] > 0)
    fewest = min(_FEWEST_DOF, n - blocks.design.shape[1])
    return variance, np.maximum(n * left[lags] / np.sqrt((2 * lags + 1) * duration), fewest)


def _lagged_products(series: np.ndarray, n_lags: int) -> np.ndarray:
    """The sum of products of each column's entries 0, …, `n_lags` apart, in both directions."""
    power = np.abs(fft.rfft(series, 2 * len(series), axis=0)) ** 2
    products = fft.irfft(power, axis=0)[: n_lags + 1]
    products[1:] *= 2
    return products
