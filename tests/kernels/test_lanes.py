import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rp_torch.kernels import lanes
from rp_torch.kernels.lanes import load, rezip, store, unzip, unzipped_signs, where, where_set


@pytest.mark.parametrize("mask_registers", [False, True])
@pytest.mark.parametrize("dtype", [np.int16, np.float32, np.float64])
def test_stored_masks_select_alike_on_any_processor(monkeypatch, dtype, mask_registers):
    monkeypatch.setattr(lanes, "_has_mask_registers", lambda context: mask_registers)

    @numba.njit
    def select(words, values):
        for row in range(len(words)):
            store(values, row, where_set(words[row], load(values, row), -1))

    words = np.uint64(1) << np.arange(64, dtype=np.uint64)
    words = np.r_[words, np.random.default_rng(0).integers(2**64, size=20, dtype=np.uint64)]
    values = np.tile(np.arange(64, dtype=dtype), (len(words), 1))
    is_set = (words[:, None] >> np.arange(64, dtype=np.uint64)) & np.uint64(1)
    expected = np.where(is_set, values, -1)
    select(words, values)
    assert_array_equal(values, expected)


@pytest.mark.parametrize("dtype", [np.int16, np.int32])
def test_unzipped_signs_steer_unzipped_lanes(dtype):
    @numba.njit
    def keep_negative(signs, values):
        for row in range(len(signs)):
            kept = where(unzipped_signs(load(signs, row)), unzip(load(values, row)), 0)
            store(values, row, rezip(kept))

    rng, limits = np.random.default_rng(0), np.iinfo(dtype)
    signs = rng.choice(np.array([limits.min, -1, 0, 1, limits.max], dtype), (20, 64))
    values = rng.random(signs.shape, np.float32)
    expected = np.where(signs < 0, values, 0)
    keep_negative(signs, values)
    assert_array_equal(values, expected)
