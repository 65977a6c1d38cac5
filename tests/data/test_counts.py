"""A raster keeps the spike counts behind its patterns, and every rate comes from them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_array_equal
from scipy import sparse

import rp_torch as rp


@pytest.fixture
def counts():
    return np.random.default_rng(0).poisson([0.05, 0.5, 3.0], (120, 3))


def check(raster, counts):
    assert_array_equal(raster.counts, counts)
    assert_array_equal(raster.patterns, counts > 0)
    assert raster.patterns.dtype == torch.uint8
    assert (raster.counts is raster.patterns) == (counts.max() <= 1)


@pytest.mark.parametrize("largest", [1, 9, 255, 256, 70_000])
@pytest.mark.parametrize(
    "convert", [np.array, np.float32, torch.tensor, sparse.csr_array, pd.DataFrame, rp.Raster]
)
def test_counts_are_kept_from_any_container(counts, convert, largest):
    counts[7, 1] = largest
    check(rp.Raster(convert(counts.clip(max=largest))), counts.clip(max=largest))


def test_counts_follow_every_selection(counts):
    raster = rp.Raster(counts, bin_size=1, times=np.arange(120))
    for part in raster.split(seed=0):
        check(part, counts[part.times.astype(int)])
    check(raster.select([2, 0]), counts[:, [2, 0]])
    check(raster[counts.max(1) < 2], counts[counts.max(1) < 2])
    check(raster.window(2), np.c_[counts[:-1], counts[1:]])
    check(raster.rebin(4), counts.reshape(30, 4, 3).sum(1))
    check(raster.rebin(120), counts.sum(0, keepdims=True))  # beyond 255
    check(rp.Raster(counts > 0).rebin(factor=4), (counts > 0).reshape(30, 4, 3).sum(1))
    check(rp.load_raster(raster), counts)
    check(pickle.loads(pickle.dumps(raster)), counts)


def test_new_patterns_and_old_pickles_count_as_they_are(counts):
    raster, old = rp.Raster(counts), rp.Raster.__new__(rp.Raster)
    vars(old).update({name: value for name, value in vars(raster).items() if name != "_counts"})
    check(old[:50], counts[:50].clip(max=1))
    raster.patterns = 1 - raster.patterns
    check(raster, 1 - counts.clip(max=1))


@pytest.mark.parametrize("bin_size", [0.02, 5.0])
def test_a_fast_unit_has_its_own_rate_and_loss(bin_size):
    rng = np.random.default_rng(0)
    trains = {"slow": rng.uniform(0, 20, 40), "fast": rng.uniform(0, 20, 2000)}
    edges = np.linspace(0, 20, round(20 / bin_size) + 1)
    counts = np.stack([np.histogram(times, edges)[0] for times in trains.values()], 1)
    raster = rp.bin_spikes(trains, bin_size, start=0, stop=20)
    check(raster, counts)
    lost, fast = 100 - (counts > 0).sum() / 20.4, 100 - (counts[:, 1] > 0).sum() / 20
    assert f"51 Hz, {lost:.3g}% of spikes lost to 0/1 coding ({fast:.3g}% for unit fast)" in repr(
        raster
    )
    rates = rp.report.plot_recording(raster).axes[1].lines[0].get_xdata()
    assert rates == pytest.approx([2, 100])


def test_a_matrix_warns_of_the_spikes_lost_in_the_bins_that_are_kept(counts):
    merged = counts.reshape(60, 2, 3).sum(1)[:, 1:]
    lost = 100 - 100 * (merged > 0).sum() / merged.sum()
    with pytest.warns(UserWarning, match=f"clipped.* {lost:.3g}% of spikes"):
        check(rp.load_raster(counts, matrix_bin_size=0.01, units=[1, 2]), merged)


def test_what_is_not_counts_is_not_counted(counts):
    active = counts.clip(max=1)
    check(rp.load_raster(1.7 * counts, threshold=0), active)
    with pytest.warns(UserWarning, match="±1"):
        check(rp.load_raster(2 * active - 1, units=[0, 1, 2]), active)
    with pytest.warns(UserWarning, match="too large for spike counts"):
        check(rp.load_raster(400 * counts, matrix_bin_size=0.02, units=[0, 1, 2]), active)
    for values, cause in ((2 * active - 1, "±1"), (counts / 2, "Threshold"), (-counts, "other")):
        with pytest.raises(ValueError, match=cause):
            rp.Raster(values)
    with pytest.raises(ValueError, match="'trial'"):
        rp.Raster(pd.DataFrame(counts).assign(trial=np.arange(120) // 10))
