"""The loss of independent samples that correlation in time causes."""

import numpy as np

from rp_torch.data.raster import Raster


def redundancy(raster: Raster, longest: int = 64) -> float:
    """How many successive patterns carry the information of one independent pattern.

    This is the median neuron's variance of spike counts in windows of `longest` bins, over the
    variance that independent bins would give. Only differences between neighbouring windows are
    used, so slow drift does not count.
    """
    width = min(longest, len(raster) // 64)
    if width < 2:
        return 1.0
    patterns = raster.patterns.numpy()[: len(raster) // width * width]
    counts = patterns.reshape(-1, width, raster.n_neurons).sum(1, dtype=np.uint8).astype(np.float32)
    rates = counts.mean(0, dtype=float) / width
    varies = (rates > 0) & (rates < 1)
    if not varies.any():
        return 1.0
    variance = np.square(np.diff(counts, axis=0)).mean(0, dtype=float) / 2
    return max(1.0, float(np.median(variance[varies] / (width * rates * (1 - rates))[varies])))
