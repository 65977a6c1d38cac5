"""Behaviour as labs record it gives the right values, or a warning that names the cause."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rp_torch as rp

pytestmark = [
    pytest.mark.filterwarnings("error::rp_torch.errors.ResultWarning"),
    pytest.mark.filterwarnings("ignore:.*bins lack"),
]

RASTER = rp.Raster(np.zeros((3000, 2)), bin_size=0.02, times=0.02 * np.arange(3000))
T = np.arange(1801) / 30
IS_LOST = np.arange(1801) % 200 < 8


def walk(times):
    return 50 + 49 * np.sin(times / 3)


@pytest.mark.parametrize("times", [1000 * T, 30 * T, 30_000 * T, T / 60, T + 20, T - 5])
def test_another_clock(times):
    with pytest.warns(UserWarning, match="another unit.*another origin"):
        RASTER.with_covariates(x=(times, walk(T)))


def test_a_dense_signal_in_milliseconds():
    times = np.arange(0, 60_000, 0.5)
    with pytest.warns(UserWarning, match="another unit"):
        RASTER.with_covariates(x=(times, walk(times / 1000)))


def test_a_part_of_a_session_is_no_other_clock():
    long, slow = np.arange(-300, 900, 0.1), np.arange(61.0)
    part = RASTER[500:600]
    for raster, times in [(RASTER, long), (RASTER, T[300:900]), (part, slow), (part, T[298:362])]:
        found = raster.with_covariates(x=(times, walk(times)))
        assert_allclose(found.covariates["x"], walk(found.times + 0.01), atol=1)


def test_times_that_restart_are_refused_and_epochs_out_of_order_are_sorted():
    with pytest.raises(ValueError, match="restart"):
        RASTER.with_covariates(x=(T % 20.01, walk(T)))
    found = RASTER.with_covariates(x=(np.roll(T, 700), walk(np.roll(T, 700))))
    assert_allclose(found.covariates["x"], walk(found.times + 0.01), atol=0.01)


@pytest.mark.parametrize("mark", [-999, -1, 0, 65535])
@pytest.mark.parametrize("is_lost", [IS_LOST, np.random.default_rng(0).random(1801) < 0.3])
def test_a_placeholder(mark, is_lost):
    x = np.where(is_lost, mark, walk(T))
    for given in ((T, x), (T, x.round().astype(int)), np.resize(x, 3000)):
        with pytest.warns(UserWarning, match=f"placeholder.*missing={mark} "):
            RASTER.with_covariates(x=given)
    found = RASTER.with_covariates(x=(T, x), missing=mark)
    assert_allclose(found.covariates["x"], walk(found.times + 0.01), atol=0.01)
    assert len(RASTER.with_covariates(x=(T, x), missing=[])) == 3000


def test_zero_is_missing_only_in_all_coordinates():
    xy = np.c_[walk(RASTER.times) - 50, walk(2 * RASTER.times + 1) - 50]
    xy[100::200] = 0
    assert xy[0, 0] == 0
    with pytest.warns(UserWarning, match="missing=0 "):
        RASTER.with_covariates(xy=xy)
    found = RASTER.with_covariates(xy=xy, still=np.zeros(3000), missing={"xy": 0})
    assert_array_equal(found.covariates["xy"], np.delete(xy, np.s_[100::200], axis=0))


def test_ordinary_behaviour_is_not_doubted():
    rng = np.random.default_rng(0)
    named = {
        "speed": np.maximum(walk(T) - 50, 0),
        "track": np.maximum(T % 10 - 2, 0),
        "angle": np.cumsum(rng.normal(0, 0.15, 1801)) % (2 * np.pi),
        "pixels": (walk(T) + rng.normal(0, 1, 1801)).round(),
        "contrast": np.array([0, 6, 12, 25, 100])[rng.integers(5, size=61)].repeat(30)[:1801],
        "licks": rng.poisson(0.1, 1801),
    }
    assert len(RASTER.with_covariates(**{k: (T, v) for k, v in named.items()})) == 3000


@pytest.mark.parametrize(
    ("onsets", "values"),
    [
        (np.arange(0, 60, 2.0), np.random.default_rng(0).choice([0, 0.125, 0.25, 0.5, 1], 30)),
        (np.arange(0, 60, 2.0), np.random.default_rng(0).uniform(0, np.pi, 30)),
        (np.array([0, 20, 40.0]), np.array([0.1, 0.5, 0.25])),
        (np.arange(0, 60, 6.0), 2.0 ** np.arange(-9, 1)),
        (np.array([0, 1, 2, 3, 4, 5, 6, 40, 41.0]), np.arange(9) / 8),
        (np.array([0, 1, 2, 3, 4, 5, 6, 40, 41.0]), np.arange(9) % 2),
        (np.array([0, 1, 2, 3, 4, 5, 6, 40, 41.0]), np.array(list("abcabcabc"))),
    ],
)
def test_a_stimulus_that_is_logged_when_it_changes(onsets, values):
    with pytest.warns(UserWarning, match="steps"):
        RASTER.with_covariates(c=(onsets, values))
    found = RASTER.with_covariates(c=(onsets, values), interpolation="step")
    expected = np.repeat(values, np.diff(np.r_[onsets, 60] * 50).astype(int))
    assert_array_equal(found.covariates["c"], expected)
    assert_array_equal(found.rebin(0.14).covariates["c"], expected[3:2996:7])


def test_whole_numbers_are_interpolated_on_request():
    steps = np.arange(61)
    found = RASTER.with_covariates(x=(steps, steps % 2), interpolation={"x": "linear"})
    assert_allclose(found.covariates["x"], np.interp(RASTER.times + 0.01, steps, steps % 2))


def test_a_covariate_may_have_the_name_of_an_option():
    found = RASTER.with_covariates(missing=np.ones(3000), interpolation=(T, T))
    assert list(found.covariates) == ["missing", "interpolation"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"missing": {"y": 0}}, "names 'y'"),
        ({"missing": "none"}, "as numbers"),
        ({"interpolation": "cubic"}, "'step' or 'linear'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        RASTER.with_covariates(x=(T, walk(T)), **options)
