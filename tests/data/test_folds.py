import numpy as np
import pytest

import rp_torch as rp
from rp_torch.data.folds import Folds


def test_folds_keep_trials_whole_and_share_out_labels():
    trials = np.repeat(np.arange(50), 4)
    raster = rp.Raster(np.zeros((200, 2), bool), trials=trials, labels=trials % 5)
    folds = Folds(raster).of
    assert (folds.reshape(50, 4) == folds[::4, None]).all()
    assert (np.bincount(5 * folds + raster.labels) == 8).all()


@pytest.mark.parametrize("trials", [None, np.arange(600) // 300, np.minimum(np.arange(600), 9)])
def test_without_enough_trials_folds_are_blocks_from_all_over_the_recording(trials):
    raster = rp.Raster(np.zeros((600, 2), bool), trials=trials)
    blocks = Folds(raster).of.reshape(6, 5, 20)
    assert (blocks == blocks[..., :1]).all()
    assert (np.sort(blocks[..., 0]) == np.arange(5)).all()


def overlapping_trials(step: int, shift: float = 0.0) -> rp.Raster:
    """Forty trials of 40 bins, one every `step` bins. Odd trials are `shift` bins off the grid."""
    trials = np.repeat(np.arange(40), 40)
    ticks = trials * step + np.tile(np.arange(40), 40) + shift * (trials % 2)
    return rp.Raster(np.zeros((1600, 2), bool), trials=trials, times=ticks * 0.02, bin_size=0.02)


def half_bins_read(raster: rp.Raster, mask: np.ndarray, reach: int) -> set[int]:
    """The half bins of the clock that these patterns and their pasts cover, counted one by one."""
    read, segments = set(), raster.runs
    for row in np.flatnonzero(mask):
        for earlier in range(max(row - reach, 0), row + 1):
            if segments[earlier] == segments[row]:
                start = round(raster.times[earlier] / 0.01)
                read |= set(range(start, start + 2 * raster.span))
    return read


CONTINUOUS = rp.Raster(np.zeros((1600, 2), bool), times=np.arange(1600) * 0.02, bin_size=0.02)


@pytest.mark.parametrize(
    ("raster", "reach"),
    [
        (overlapping_trials(10), 0),
        (overlapping_trials(39), 0),
        (overlapping_trials(10, shift=0.5), 4),
        (overlapping_trials(20).window(3), 0),
        (CONTINUOUS.window(5), 0),
        (CONTINUOUS, 8),
        (CONTINUOUS, 100),
    ],
)
def test_no_fold_shares_a_bin_or_its_past_with_another_and_most_bins_are_fitted(raster, reach):
    folds = Folds(raster, seed=1, reach=reach)
    for fold in range(5):
        fitted, held_out = folds.split(fold)
        assert not half_bins_read(raster, fitted, reach) & half_bins_read(raster, held_out, reach)
        assert fitted.mean() > 0.6
        assert 0.15 < held_out.mean() < 0.25
    each = [half_bins_read(raster, folds.apart() & (folds.of == k), reach) for k in range(5)]
    assert len(set().union(*each)) == sum(map(len, each)) > 0


def test_windows_are_kept_apart_without_a_clock():
    fitted, held_out = Folds(rp.Raster(np.zeros((600, 2), bool)).window(4)).split()
    assert np.abs(np.flatnonzero(fitted)[:, None] - np.flatnonzero(held_out)).min() == 4


def test_trials_that_only_touch_lose_nothing():
    folds = Folds(overlapping_trials(40), reach=30)
    assert folds.apart().all()
    assert (folds.of.reshape(40, 40) == folds.of[::40, None]).all()
