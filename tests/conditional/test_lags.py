"""Lagged covariates, joint tuning and design matrices."""

import copy

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import expit

import rp_torch as rp
from rp_torch.models.drives import Linear, Tuning
from rp_torch.models.drives.base import Context

QUIET = {"seed": 0, "progress": False}
LENGTH = 50


def recording(logits, rng, **covariates):
    trials = np.arange(len(logits)) // LENGTH
    return rp.Raster(rng.random(logits.shape) < expit(logits), trials=trials).with_covariates(
        **covariates
    )


def shifted(values, lag, fill=None):
    """Within each trial; beyond it, `fill` or the value at the edge."""
    out = values.copy()
    for t in range(len(values)):
        first = t - t % LENGTH
        source = min(max(t - lag, first), first + LENGTH - 1)
        out[t] = values[source] if fill is None or source == t - lag else fill
    return out


def test_a_lag_stays_within_its_trial():
    values = np.arange(1.0, 1 + 3 * LENGTH)
    context = Context.of(recording(np.zeros((len(values), 2)), np.random.default_rng(0)))
    rows, lags = np.arange(len(values)), [-60, -2, 0, 3]
    held, zeroed = values[context.at_lags(rows, lags)[0]], context.earlier(values, rows, lags)
    for k, lag in enumerate(lags):
        np.testing.assert_array_equal(held[:, k], shifted(values, lag))
        np.testing.assert_array_equal(zeroed[:, k], shifted(values, lag, 0))


def test_linear_is_ridge_regression_whatever_the_units():
    rng, lags = np.random.default_rng(0), [-2, 0, 1]
    z = rng.normal(size=(3000, 3)) @ [[1, 0.8, 0], [0, 0.6, 0], [0, 0, 1]]
    z = (z - z.mean(0)) / z.std(0)
    design = np.hstack([np.ones((len(z), 1)), *(shifted(z, lag, 0) for lag in lags)])
    units = np.array([1000, 1, 0.001])
    logits = design @ rng.normal(0, 0.5, (10, 2))
    raster = recording(logits, rng, a=z[:, :2] * units[:2] + 400, b=z[:, 2] * units[2])
    drive = Linear(2, ("a", "b"), lags=lags)
    assert rp.fit(rp.Conditional(None, drive), raster, l2=30.0, **QUIET).converged
    for i, x in enumerate(raster.patterns.numpy().T):

        def loss(w, x=x):
            return (np.logaddexp(0, design @ w) - x * (design @ w)).sum() + 15 * w[1:] @ w[1:]

        expected = minimize(loss, np.zeros(10)).x[1:].reshape(3, 3)
        np.testing.assert_allclose(
            drive.coefficients[..., i] * torch.tensor(units), expected, atol=5e-3
        )


def test_tuning_finds_the_lag_at_which_neurons_lead():
    rng, n = np.random.default_rng(0), 4
    angle = rng.uniform(0, 2 * np.pi, 6000)
    logits = -1 + 1.5 * np.cos(shifted(angle, -2)[:, None] - np.arange(n))
    raster = recording(logits, rng, angle=angle)
    drive = Tuning(n, "angle", period=2 * np.pi, lags=range(-3, 2))
    assert rp.fit(model := rp.Conditional(None, drive), raster, **QUIET).converged
    assert np.std(model.logits(raster).numpy() - logits) < 0.25 * logits.std()
    depths = drive.weight.detach().view(5, -1, n).std(1).mean(1)
    assert depths[1] > 5 * depths[[0, 2, 3, 4]].max()
    steady = drive.curves(np.arange(n) + 0.0).diagonal()
    np.testing.assert_allclose(steady, 0.5, atol=0.4)


@pytest.fixture(scope="module")
def psth():
    rng = np.random.default_rng(0)
    time = np.tile(0.02 * np.arange(LENGTH), 240)
    condition = np.repeat(rng.integers(3, size=240), LENGTH)
    logits = -1 + 1.5 * np.sin(6 * time[:, None] + 2 * condition[:, None] + np.arange(4))
    side = np.array(["left", "right"])[condition % 2]
    return recording(
        logits, rng, condition=condition, time=time, side=side, high=condition > 1
    ), logits


@pytest.mark.parametrize("names", [("condition", "time"), ("time", "side", "high")])
def test_condition_and_time_give_the_psth(psth, names):
    raster, logits = psth
    drive = Tuning(4, names)
    report = rp.fit(model := rp.Conditional(None, drive), raster, **QUIET)
    assert "splines for each of 3 categories" in report.message
    assert np.std(model.logits(raster).numpy() - logits) < 0.15 * logits.std()
    curves = drive.curves([raster.covariates[name][:9] for name in names])
    torch.testing.assert_close(curves, model.logits(raster)[:9])


def test_they_are_saved_and_serve_an_energy(psth, tmp_path):
    raster = psth[0][:2000]
    drives = Tuning(4, ("side", "time"), lags=2), Linear(4, ("time", "high"), lags=[-1, 0])
    rp.fit(model := rp.Conditional(rp.Pairwise(4), *drives), raster, **QUIET)
    rp.save(model, tmp_path / "model.pt")
    for again in (rp.load(tmp_path / "model.pt"), copy.deepcopy(model)):
        torch.testing.assert_close(again.log_prob(raster), model.log_prob(raster))
    other = raster.with_covariates(time=1000 * raster.covariates["time"])
    with pytest.warns(rp.errors.ResultWarning, match="'time × high'.*units"):
        rp.Conditional(None, drives[1]).logits(other)


@pytest.mark.parametrize("lags", [-2, 0, [], [0.5], True, "1"])
def test_lags_that_mean_nothing_are_refused(lags):
    with pytest.raises(rp.errors.ArgumentError, match="whole numbers of bins"):
        Tuning(3, "angle", lags=lags)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [rp.drives.Linear, rp.drives.Tuning])
def test_an_optimizer_made_before_the_first_data_trains_the_weights(kind):
    rng = np.random.default_rng(0)
    x = 100 + rng.normal(size=600)
    raster = rp.Raster(np.c_[x > 100, x < 100]).with_covariates(x=x)
    model = rp.Conditional(None, kind(2, "x", lags=2))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.2)
    for _ in range(25):
        optimizer.zero_grad()
        (-model.given(raster).log_prob(raster).mean()).backward()
        optimizer.step()
    assert model.log_prob(raster).mean() > -0.5  # the biases alone give −1.39


@pytest.mark.parametrize("period", [None, [None, 1.0]])
def test_a_place_field_for_each_condition(period):
    rng = np.random.default_rng(0)
    raster = rp.Raster(np.eye(200, 2))
    raster = raster.with_covariates(cue=rng.choice(["a", "b"], 200), place=rng.random((200, 2)))
    tuning = Tuning(2, ("cue", "place"), period=period)
    rp.Conditional(None, tuning).logits(raster)
    assert [axis.is_periodic for axis in tuning.axes] == [False, period is not None]
    assert len(tuning.weight) == 2 * 16**2


def test_a_lag_longer_than_the_trials_is_warned_of(psth):
    model = rp.Conditional(None, Linear(4, "time", lags=[0, -LENGTH]))
    with pytest.warns(rp.errors.ResultWarning, match="lag -50 is longer"):
        rp.fit(model, psth[0][:1000], **QUIET)
