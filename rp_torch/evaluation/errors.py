"""Standard errors that allow for the correlation between neighbouring bins.

Patterns are gathered into blocks: whole trials where there are enough, and stretches of time
otherwise. Blocks may still be correlated, so their autocovariances are summed for as long as they
stay positive.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, stats

from rp_torch.data import Raster

MOST_BLOCKS = 128
FEWEST_TRIALS = 5


class Measured(NamedTuple):
    """Values, the variances of their errors, and the degrees of freedom of those variances."""

    value: np.ndarray
    variance: np.ndarray
    dof: np.ndarray

    @property
    def stderr(self) -> np.ndarray:
        """Widened by Student's factor, so that ±1.96 of it covers 95% even with few blocks."""
        return np.sqrt(self.variance) * stats.t.ppf(0.975, self.dof) / stats.norm.ppf(0.975)


def blocks_of(raster: Raster) -> np.ndarray:
    """The block of each pattern, `[patterns]`, numbered from 0 in time order."""
    unit, n_units = np.arange(len(raster)), len(raster)
    if raster.trials is not None:
        _, first, trial = np.unique(raster.trials, return_index=True, return_inverse=True)
        if len(first) >= FEWEST_TRIALS:
            unit, n_units = first.argsort().argsort()[trial], len(first)
    return unit * min(n_units, MOST_BLOCKS) // n_units


def mean_of(values: np.ndarray, blocks: np.ndarray) -> Measured:
    """The mean of `values [patterns]`. One pattern, or an infinite value, has an infinite error."""
    mean = values.mean()
    if not np.isfinite(mean):
        return Measured(mean, np.array(np.inf), np.array(1.0))
    return measured(mean, np.bincount(blocks, values - mean) / len(values))


def measured(value: np.ndarray, shifts: np.ndarray) -> Measured:
    """`value [...]` with its error, from how far each block moves it, `shifts [blocks, ...]`."""
    n = len(shifts)
    if n < 2:
        return Measured(value, np.full_like(value, np.inf), np.ones_like(value))
    power = np.abs(fft.rfft(shifts - shifts.mean(0), 2 * n, axis=0)) ** 2
    products = fft.irfft(power, axis=0)[: n // 4 + 1]
    alone, lagged = products[0].clip(min=0), products[1:]
    counted = np.logical_and.accumulate(lagged > 0, axis=0)
    total = alone + 2 * (lagged * counted).sum(0)
    width = np.divide(total, alone, out=np.ones_like(total), where=alone > 0)
    lags = counted.sum(0)
    # Subtracting the mean took one part in n from each of the autocovariances in the sum.
    variance = total * n**2 / ((n - lags) * (n - lags - 1))
    return Measured(value, variance, np.maximum((n - 1) / width, 1.0))
