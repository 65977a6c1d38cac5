"""Decoding from counts: the Wiener filter, the regression on it, and one bin at a time."""

import os
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import rp_torch as rp
from rp_torch.decoding import wiener
from rp_torch.decoding.grid import Lattice
from rp_torch.decoding.online import OnlineDecoder
from rp_torch.decoding.regression import choose_centres, fit_regression
from rp_torch.decoding.result import grid_of
from rp_torch.errors import ArgumentError, ResultWarning
from rp_torch.models.drives.splines import Axis
from rp_torch.report.assessment import Decoded

pytestmark = pytest.mark.filterwarnings("error:These patterns are unlike")
LINE = Lattice([Axis(-4, 4, 120, False)])


def reaches(n_trials=150, n=12, lead=3):
    """Movements to either side, from cells that lead the hand and share a fluctuating gain."""
    rng, time = np.random.default_rng(0), np.arange(30)
    sides, peaks = rng.choice([-1, 1], (n_trials, 1)), rng.uniform(10, 20, (n_trials, 1))
    vel, ahead = ((sides * np.exp(-(((time + k - peaks) / 3) ** 2))).ravel() for k in (0, lead))
    gain = rng.normal(0, 0.3, (len(vel), 1))
    counts = rng.poisson(np.exp(0.5 + gain + np.outer(ahead, np.linspace(-0.5, 0.7, n))))
    raster = rp.Raster(counts, bin_size=0.05, trials=np.arange(len(vel)) // 30)
    return raster.with_covariates(vel=vel + rng.normal(0, 0.02, len(vel)))


def fitted(*drives, energy=None, counts=False):
    raster = reaches()
    is_test, model = raster.trials % 3 == 2, rp.Conditional(energy, *drives, counts=counts)
    rp.fit(model, raster[~is_test], seed=0, progress=False)
    return model, raster[is_test]


@pytest.fixture(scope="module")
def hand():
    return fitted(rp.drives.Tuning(12, "vel"))


@pytest.mark.parametrize("width", [1, 3, 64])
def test_windows_sum_their_bins_and_stop_at_the_edge_of_a_segment(width):
    rng, segments = np.random.default_rng(0), np.repeat([0, 1, 2], [900, 5, 95])
    counts, means = rng.integers(4, size=(1000, 2), dtype=np.uint8), np.array([1.0, 2.0])
    rows = np.array([0, 450, 899, 900, 903, 999])
    sums = wiener.Windows(counts, segments, means).around(rows, width, 13)
    for row, ours in zip(rows, sums, strict=True):
        windows = np.ceil(np.abs(lags := row - np.arange(1000)) / width)
        windows = np.where(lags >= 0, np.where(windows > 8, -1, windows), 8 + windows)
        masks = (windows == np.c_[:13]) & (segments == segments[row])
        assert ours == pytest.approx(masks @ (counts - means))


def test_the_filter_is_a_ridge_regression_and_never_sees_the_fold_that_it_predicts(monkeypatch):
    monkeypatch.setattr(wiener, "_WIDTHS", (2,))
    monkeypatch.setattr(wiener, "_PENALTIES", wiener.GridSearch([0.5], 0.5))
    raster = reaches(40)
    counts, vel, rows = raster.counts.numpy(), raster.covariates["vel"][:, None], np.arange(1200)
    folds, places = raster.trials % 5, LINE.coordinates(vel)
    fits = wiener.fit_wiener(LINE, counts, vel, raster.runs, folds, rows)
    for mode, n_windows in wiener.N_WINDOWS.items():
        x = wiener.Windows(counts, raster.runs, counts.mean(0)).around(rows, 2, n_windows)
        x, (ours, held_out) = x.reshape(1200, -1).astype(float), fits[mode]
        whole = ours.outputs(counts, raster.runs, rows)
        for is_fitted, outputs, shown in (
            (folds >= 0, whole, rows),
            (folds != 3, held_out, folds == 3),
        ):
            seen, y = x[is_fitted], places[is_fitted, 0]
            centred, ridge = seen - seen.mean(0), 0.5 * np.square(seen).sum(0).mean()
            weights = np.linalg.solve(centred.T @ centred + ridge * np.eye(len(x.T)), centred.T @ y)
            theirs = (x[shown] - seen.mean(0)) @ weights + y.mean()
            assert outputs[shown, 0] == pytest.approx(theirs, abs=1e-4)


def test_many_neurons_are_read_through_their_principal_components(monkeypatch):
    raster, r2 = reaches(60, n=40), []
    vel, rows = raster.covariates["vel"][:, None], np.arange(1800)
    for most in (40, 10):
        monkeypatch.setattr(wiener, "MOST_INPUTS", most)
        counts = raster.counts.numpy()
        fit = wiener.fit_wiener(LINE, counts, vel, raster.runs, raster.trials % 5, rows[:1200])
        outputs = fit["smoothed"].wiener.outputs(counts, raster.runs, rows[1200:])
        r2.append(1 - np.square(LINE.from_coordinates(outputs) - vel[1200:]).mean() / vel.var())
    assert r2[1] > r2[0] - 0.03 > 0.7


def test_the_posterior_is_that_of_a_gaussian_seen_through_noise():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(100_000, 1))
    outputs = values + rng.normal(size=values.shape)
    regression = fit_regression(LINE, choose_centres(LINE, values), values, outputs)
    seen = np.array([[-2.0], [0.0], [1.0]])
    truth = norm.pdf(LINE.points.T, seen / 2, 0.5**0.5) * LINE.spacing
    assert np.abs(regression.posterior(seen) - truth).sum(1).max() < 0.06


def test_regression_wins_where_the_cells_lead_and_its_regions_are_calibrated(hand):
    model, test = hand
    truth = test.covariates["vel"]
    for causal in (False, True):
        decoded = rp.decode(model, test, "vel", causal=causal)
        own = rp.decode(model, test, "vel", causal=causal, method="likelihood")
        assert (decoded.method, own.method) == ("regression", "likelihood")
        assert decoded.uses_later_bins != causal
        r2 = decoded.scores(truth).r2
        assert r2.decoded == pytest.approx(1 - np.mean(decoded.errors(truth) ** 2) / truth.var())
        assert r2.decoded > r2.wiener > own.scores(truth).r2.decoded
        assert abs(r2.chance) < 0.05
        assert 0.85 < decoded.covers(truth).mean() < 0.95
    with pytest.raises(ArgumentError, match="'auto' or 'likelihood'"):
        rp.decode(model, test, "vel", method="wiener")


def test_a_regression_reads_no_later_bin_if_causal_and_no_other_trial(hand):
    model, test = hand
    counts = test.counts.numpy()[:90].copy()
    counts[45:60] = 0
    before, after = test[:90], test[:90].with_counts(counts)
    for options, first in (({}, 30), ({"causal": True}, 45), ({"smooth": False}, 45)):
        a, b = (rp.decode(model, raster, "vel", **options) for raster in (before, after))
        for x, y in ((a.posterior, b.posterior), (a.baselines["wiener"], b.baselines["wiener"])):
            changed = np.flatnonzero(np.abs(x - y).max(1) > 1e-6)
            assert first <= changed[0] < first + 15
            assert changed[-1] == 59


def test_the_filter_gives_the_estimate_where_the_grid_is_too_coarse():
    rng = np.random.default_rng(0)
    place = rng.uniform(-1, 1, (1500, 3))
    raster = rp.Raster(rng.poisson(20_000 * (1.1 + place))).with_covariates(place=place)
    model = rp.Conditional(None, rp.drives.Linear(3, "place"))
    rp.fit(model, raster[:1000], seed=0, progress=False)
    decoded = rp.decode(model, raster[1000:], "place")
    assert decoded.method == "wiener"
    assert decoded.errors(place[1000:]).mean() < 0.02  # a cell is 0.18 wide


def test_the_figure_and_the_report_name_the_baselines_and_the_use_of_later_bins(hand):
    model, test = hand
    truth = test.covariates["vel"]
    for causal, words in ((False, "using later bins"), (True, "without later bins")):
        decoded = rp.decode(model, test, "vel", causal=causal)
        figure, r2 = rp.report.plot_decoding(decoded, truth), decoded.scores(truth).r2
        lines = {line.get_label(): line.get_ydata() for line in figure.axes[0].lines}
        drawn = lines[f"Wiener filter: R² {r2.wiener:.2f}"]
        assert drawn == pytest.approx(decoded.baselines["wiener"][:, 0])
        assert f"chance: R² {r2.chance:.2f}" in lines
        text = str(Decoded(decoded, truth, grid_of(decoded)))
        assert words in figure.get_suptitle()
        assert all(part in text for part in (words, "Wiener", "Chance", f"R² {r2.wiener:.2f}"))


def test_a_saved_regression_decodes_the_same(hand, tmp_path):
    model, test = hand
    rp.save(model, tmp_path / "model.pt")
    ours, again = (rp.decode(m, test, "vel") for m in (model, rp.load(tmp_path / "model.pt")))
    assert np.array_equal(ours.posterior, again.posterior)


def test_clipped_counts_are_warned_of(hand):
    with pytest.warns(ResultWarning, match="only 0s and 1s"):
        rp.decode(hand[0], hand[1].patterns, "vel")


@pytest.mark.parametrize("kind", [rp.drives.Tuning, rp.drives.Linear])
@pytest.mark.parametrize("counts", [False, True])
def test_models_of_counts_and_with_lags_are_decoded(kind, counts):
    model, test = fitted(kind(12, "vel", lags=range(-4, 1)), counts=counts)
    truth = test.covariates["vel"]
    r2 = rp.decode(model, test, "vel").scores(truth).r2
    assert r2.decoded > r2.wiener > 0.5
    own = rp.decode(model, test, "vel", method="likelihood")
    assert own.covers(truth).mean() == pytest.approx(0.9, abs=0.06)  # 3 SE of 50 trials


def test_joint_tuning_is_refused():
    raster = reaches(20).with_covariates(time=np.arange(600) % 30 / 30)
    model = rp.Conditional(None, rp.drives.Tuning(12, ("vel", "time"), n_basis=4))
    rp.fit(model, raster, seed=0, progress=False)
    with pytest.raises(ArgumentError, match="another covariate"):
        rp.decode(model, raster, "vel")


@pytest.mark.parametrize("covariate", [np.zeros(400), np.sin(np.arange(400))])
def test_silent_cells_and_a_still_covariate_give_finite_numbers(covariate):
    raster = rp.Raster(np.zeros((400, 3))).with_covariates(x=covariate)
    model = rp.Conditional(None, rp.drives.Tuning(3, "x", categorical=False))
    rp.fit(model, raster, seed=0, progress=False)
    decoded = rp.decode(model, raster, "x")
    assert np.isfinite(decoded.posterior).all()
    assert np.abs(decoded.baselines["wiener"]).max() < 0.05


@pytest.mark.parametrize("method", ["regression", "likelihood", "wiener"])
@pytest.mark.parametrize("past", [False, True])
def test_one_bin_at_a_time_gives_the_causal_decoding(method, past):
    drives = [rp.drives.Tuning(12, "vel")] + past * [rp.drives.History(12, (1, 2))]
    model, test = fitted(*drives, counts=past)
    if method != "regression":
        model.calibrations["vel"] |= {
            "alternatives": {},
            "linear": ["causal"] * (method == "wiener"),
        }
    batch, online = rp.decode(model, test[:90], "vel", causal=True), OnlineDecoder(model, "vel")
    logits = model.logits(test, without="vel").numpy()
    assert batch.method == method
    for t in range(90):
        if t % 30 == 0:
            online.reset()
        if t == 45:
            online = pickle.loads(pickle.dumps(online))
        posterior, estimate = online.step(test.counts[t].numpy(), logits[t] if past else None)
        assert posterior == pytest.approx(batch.posterior[t], abs=1e-5)
        assert estimate == pytest.approx(batch.estimate[t], abs=1e-5)
        assert online.prior.sum() == pytest.approx(1, abs=1e-4)


def test_a_decoding_keeps_its_times_in_a_table_and_in_pynapple(hand):
    model, test = hand
    decoded = rp.decode(model, test, "vel")
    assert decoded.times[[0, 29, 30]] == pytest.approx([3, 4.45, 7.5])
    table = decoded.to_dataframe()
    assert list(table) == ["time", "trial", "vel"]
    assert np.array_equal(table, np.c_[decoded.times, test.trials, decoded.estimate])
    series = decoded.to_pynapple()
    assert series.time_support.values[:2] == pytest.approx(np.array([[3, 4.5], [7.5, 9]]))
    again = test.with_covariates(again=series).covariates["again"]
    assert again == pytest.approx(decoded.estimate[:, 0], abs=1e-6)

    timeless = rp.decode(model, rp.Raster(test.counts, trials=test.trials), "vel")
    assert list(timeless.to_dataframe()) == ["trial", "vel"]
    with pytest.raises(ValueError, match="needs times"):
        timeless.to_pynapple()

    times = np.arange(len(test)) % 30 * 0.05
    aligned = rp.Raster(test.counts, bin_size=0.05, trials=test.trials, times=times)
    with pytest.warns(ResultWarning, match="end to end"):
        series = rp.decode(model, aligned, "vel").to_pynapple()
    assert series.time_support.values[:2] == pytest.approx(np.array([[0, 1.5], [1.55, 3.05]]))
    assert series.values == pytest.approx(decoded.estimate[:, 0])


@pytest.mark.slow
@pytest.mark.skipif("RP_TORCH_DATA" not in os.environ, reason="needs the recordings")
@pytest.mark.filterwarnings("ignore:Counts above 1")
def test_the_hand_is_decoded_from_motor_cortex():
    path = Path(os.environ["RP_TORCH_DATA"], "center_out_data.mat")
    raster = rp.load_raster(path, variable="trial_data.M1_spikes", covariates="vel")
    model, is_test = rp.Conditional(None, rp.drives.Tuning(84, "vel")), raster.trials % 4 == 3
    rp.fit(model, raster[~is_test], seed=0, progress=False)
    truth = raster[is_test].covariates["vel"]
    for causal, least, usual in ((False, 0.86, 0.79), (True, 0.82, 0.74)):
        decoded = rp.decode(model, raster[is_test], "vel", causal=causal)
        assert decoded.scores(truth).r2.decoded > least
        assert decoded.scores(truth).r2.wiener == pytest.approx(usual, abs=0.02)
        assert 0.85 < decoded.covers(truth).mean() < 0.95
