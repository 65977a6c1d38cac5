import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from rp_torch.data import Raster
from rp_torch.data.covariates import period_of

CENTRES = 10.01 + 0.02 * np.arange(500)


@pytest.fixture
def raster():
    return Raster(np.zeros((500, 3)), bin_size=0.02, times=CENTRES - 0.01)


def apart(a, b, period):
    return np.abs((a - b + period / 2) % period - period / 2)


def test_covariates_follow_their_bins(raster):
    rows = np.arange(500)
    tagged = raster.with_covariates(row=rows, xy=torch.tensor(np.c_[CENTRES, 2 * CENTRES]))
    assert not raster.covariates
    for part in (*tagged.split(seed=0), tagged[::-3], tagged.select([1]), tagged.window(3)):
        assert_allclose(CENTRES[part.covariates["row"]], part.times + 0.01)
        assert_allclose(part.covariates["xy"][:, 1], 2 * part.times + 0.02)
    wide = tagged.rebin(0.06)
    assert_allclose(wide.covariates["xy"][:, 0], wide.times + 0.03)
    assert_array_equal(wide.covariates["row"], rows[1:498:3])


@pytest.mark.parametrize("rate", [7, 50, 1000])
@pytest.mark.parametrize(("start", "period"), [(0, 2 * np.pi), (-np.pi, 2 * np.pi), (0, 360)])
@pytest.mark.parametrize("turns", [0.71, -0.71])
def test_angles_go_the_short_way_round(raster, rate, start, period, turns):
    def angle(t):
        return (turns * period * t) % period + start

    times = np.arange(9, 21, 1 / rate)
    tagged = raster.with_covariates(angle=(times, angle(times)))
    for part in (tagged, tagged.rebin(0.1)):
        found = part.covariates["angle"]
        assert apart(found, angle(part.times + part.bin_size / 2), period).max() < 1e-3 * period
        assert start <= found.min() < found.max() <= start + period


def test_a_period_is_seen_only_where_values_wrap():
    walk = np.cumsum(np.random.default_rng(0).normal(0, 0.2, 5000))
    assert period_of(walk % (2 * np.pi) - np.pi) == 2 * np.pi
    assert period_of(np.c_[180 + 179 * np.sin(walk), np.degrees(walk) % 360]) == [None, 360]
    assert period_of(np.random.default_rng(0).uniform(0, 360, 5000)) is None


def test_a_jump_back_to_the_start_of_a_track_is_not_crossed(raster):
    times = np.arange(9, 21, 0.1)
    found = raster.with_covariates(x=(times, 50.3 * times % 150)).covariates["x"]
    assert apart(found, 50.3 * CENTRES, 150).max() < 6


def test_dense_samples_are_averaged_and_categories_last(raster):
    noise = np.random.default_rng(0).normal(size=(10_000, 2))
    tagged = raster.with_covariates(
        noise=(10 + np.arange(10_000) / 1000, noise),
        side=([10, 12, 17, 20], ["left", "right", "left", "left"]),
        code=(np.arange(10, 20), np.arange(10.0) % 3),
    )
    assert_allclose(tagged.covariates["noise"], noise.reshape(500, 20, 2).mean(1), atol=1e-12)
    assert_array_equal(tagged.covariates["side"] == "right", (CENTRES > 12) & (CENTRES < 17))
    assert_array_equal(tagged.covariates["code"], np.arange(500) // 50 % 3)


def test_bins_without_a_value_are_left_out_and_counted(raster):
    times = np.r_[CENTRES[:100], CENTRES[150:400]].repeat(2)[::-1]
    with pytest.warns(UserWarning, match="151 of 500 bins lack 'x'"):
        tagged = raster.with_covariates(x=(times, np.where(times == CENTRES[7], np.nan, times)))
    assert_allclose(tagged.covariates["x"], tagged.times + 0.01)
    assert tagged.runs[-1] == 2
    with pytest.warns(UserWarning, match="250 of 500"):
        assert set(raster.with_covariates(s=["a", None] * 250).covariates["s"]) == {"a"}


def test_a_raster_without_times_starts_at_zero():
    raster = Raster(np.zeros((100, 2)), bin_size=0.1)[10:].rebin(0.2)
    found = raster.with_covariates(t=([0, 10], [0.0, 10.0])).covariates["t"]
    assert_allclose(found, 1.1 + 0.2 * np.arange(45))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (np.zeros(499), "499 rows.*500 patterns"),
        (np.zeros((2, 500)), "Transpose"),
        (([100, 200], [0.5, 1]), "100 to 200 s.*10 to 20 s"),
        (([10, 11, 12], [0.5, 1]), r"\(3,\).*\(2,\)"),
        (np.full(500, np.nan), "Every bin"),
        ("angle", "array of numbers or names"),
    ],
)
def test_bad_covariates_name_their_cause(raster, given, message):
    with pytest.raises(ValueError, match=message):
        raster.with_covariates(x=given)


def test_a_session_clock_is_refused_for_trials_timed_from_their_onsets():
    rows = np.arange(100)
    raster = Raster(np.zeros((100, 2)), bin_size=1, times=rows % 10, trials=rows // 10)
    assert_array_equal(raster.with_covariates(x=(rows[:10], rows[:10])).covariates["x"], rows % 10)
    with pytest.raises(ValueError, match="own onset"):
        raster.with_covariates(x=(rows, rows))


@pytest.mark.slow
def test_pynapple_series_keep_to_their_epochs(raster):
    nap = pytest.importorskip("pynapple")
    times = np.arange(9, 21, 0.05)
    series = nap.TsdFrame(times, np.c_[times, -times])
    assert_allclose(raster.with_covariates(x=series).covariates["x"], np.c_[CENTRES, -CENTRES])
    with pytest.warns(UserWarning, match="5 of 500"):
        raster.with_covariates(x=series.restrict(nap.IntervalSet([9, 15.1], [15, 21])))
