import numpy as np
from numpy.testing import assert_array_equal

import rp_torch as rp
from rp_torch.data.repeats import find_repeats, shuffle_trials

TRIALS, BIN = np.repeat(np.arange(40), 30), np.tile(np.arange(30), 40)


def test_a_shuffle_keeps_each_neurons_trials_under_each_label_and_parts_the_neurons():
    rng = np.random.default_rng(0)
    x = np.tile(rng.random((1200, 1)) < 0.5, 2)
    time = (7.3 * TRIALS + 0.02 * BIN) - 7.3 * TRIALS  # equal but for rounding
    raster = rp.Raster(x, trials=TRIALS, labels=TRIALS % 2).with_covariates(time=time)
    repeats = find_repeats(raster, ["time"])
    assert [rows.shape for rows in repeats] == [(20, 30)] * 2
    shuffled = shuffle_trials(raster, repeats, rng).patterns.numpy()
    for label in range(2):
        for old, new in zip(x.T, shuffled.T, strict=True):
            old, new = (sorted(each.reshape(40, 30)[label::2].tolist()) for each in (old, new))
            assert old == new
    assert np.corrcoef(shuffled.T)[0, 1] < 0.25  # one part in 20 is expected to remain
    assert_array_equal(raster.patterns, x)


def test_trials_repeat_only_if_all_that_is_read_does():
    rng = np.random.default_rng(0)
    raster = rp.Raster(np.ones((1200, 1)), trials=TRIALS).with_covariates(
        movie=rng.random((30, 3, 3))[BIN],
        cue=np.array(["a", "b"])[TRIALS % 2],
        speed=rng.random(1200),
        clock=1e9 + 0.02 * np.arange(1200),
    )
    assert len(find_repeats(raster, ["movie", "cue"])) == 2
    for names in ([], ["movie", "speed"], ["clock"]):
        assert not find_repeats(raster, names)
    assert not find_repeats(raster[:30], ["movie"])
