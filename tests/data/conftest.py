from types import SimpleNamespace

import numpy as np
import pytest


@pytest.fixture
def spikes():
    """Six units at 30 kHz for 100 s, and their 20 ms raster by integer arithmetic."""
    rng = np.random.default_rng(0)
    samples = [np.sort(rng.choice(3_000_000, 300 + 40 * k, replace=False)) for k in range(6)]
    all_samples = np.concatenate(samples)
    units = np.repeat(np.arange(6), [len(s) for s in samples])
    order = np.argsort(all_samples)
    bins = all_samples // 600
    raster = np.zeros((np.ptp(bins) + 1, 6), dtype=np.uint8)
    raster[bins - bins.min(), units] = 1
    return SimpleNamespace(
        samples=samples,
        trains=[s / 30_000 for s in samples],
        all_samples=all_samples[order],
        times=all_samples[order] / 30_000,
        units=units[order],
        raster=raster,
    )


@pytest.fixture
def matrix():
    """120 patterns of 7 neurons."""
    return (np.random.default_rng(1).random((120, 7)) < 0.3).astype(np.uint8)
