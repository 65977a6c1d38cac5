"""Bins that lack a covariate are not scored, and their spikes are still the past."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import rp_torch as rp
from rp_torch.data.folds import Folds
from rp_torch.models.drives.base import Context

pytestmark = pytest.mark.filterwarnings("ignore:.*bins lack")

N = 3000
ROWS = np.arange(N)
X = 50 + 40 * np.sin(ROWS / 150)


def recording(trials=None):
    """The same counts with every frame, and with a fifth of the frames lost."""
    rng = np.random.default_rng(0)
    raster = rp.Raster(rng.poisson(0.3, (N, 4)), bin_size=0.02, times=0.02 * ROWS, trials=trials)
    raster = raster.with_covariates(row=ROWS)
    is_lost = rng.random(N) < 0.2
    return raster.with_covariates(x=X), raster.with_covariates(x=np.where(is_lost, np.nan, X))


class Sum(rp.drives.Drive):
    def forward(self, past):
        return past.sum(1)


def history(n=4):
    drive = rp.drives.History(n, (1, 2, 6))
    for k, parameter in enumerate(drive.parameters()):
        parameter.data = torch.randn(parameter.shape, generator=torch.Generator().manual_seed(k))
    return drive


@pytest.mark.parametrize("trials", [None, ROWS // 30])
@pytest.mark.parametrize("counts", [False, True])
def test_logits_are_those_of_the_whole_recording(trials, counts):
    whole, gapped = recording(trials)
    twice = gapped.with_covariates(y=np.where(np.arange(len(gapped)) % 7, 0.5, np.nan))
    for drive in (history(2), Sum(reach=3)):
        model = rp.Conditional(None, drive, counts=counts)
        expected = model.logits(whole.select([3, 1]))
        for part in (gapped, twice, *(() if trials is None else gapped.split(seed=0))):
            assert_allclose(model.logits(part.select([3, 1])), expected[part.covariates["row"]])


def test_a_fit_sees_the_same_past_as_forward():
    drive, context = history(), Context.of(recording(ROWS // 30)[1])
    rows, neurons = slice(100, 900), np.arange(4)
    values = np.random.default_rng(0).normal(size=(800, 4)).astype(np.float32)
    logits = context.logits([drive], ROWS[rows]) - drive.bias
    (logits * torch.from_numpy(values)).sum().backward()
    found = np.zeros_like(values)
    for term in drive.terms(context):
        encoded = term.encode(term.parameter.detach().numpy().reshape(term.size, 4))
        term.add(encoded, rows, neurons, found)
        term.collect(values, rows, neurons, sums := np.zeros_like(encoded))
        assert_allclose(term.decode(sums).ravel(), term.parameter.grad.ravel(), atol=1e-3)
    assert_allclose(found, logits.detach(), atol=1e-4)


def test_a_refractory_neuron_is_simulated_and_fitted_across_lost_frames():
    truth = rp.drives.History(4, (2,), coupled=False)
    truth.own.data.fill_(-30)
    simulated = rp.Conditional(None, truth).simulate(recording()[1], seed=0)
    for spikes in simulated.patterns.numpy().T:
        assert np.diff(simulated.covariates["row"][spikes > 0]).min() == 3
    drive = rp.drives.History(4, (2,), coupled=False)
    rp.fit(rp.Conditional(None, drive, rp.drives.Tuning(4, "x")), simulated, seed=0, progress=False)
    assert drive.own.max() < -6


def test_lags_count_the_lost_bins():
    gapped = recording(ROWS // 30)[1]
    rows, lags = gapped.covariates["row"], [-3, 0, 2]
    sources, is_known = Context.of(gapped).at_lags(np.arange(len(gapped)), lags)
    wanted = rows[:, None] - lags
    assert_array_equal(is_known, np.isin(wanted, rows) & (wanted // 30 == rows[:, None] // 30))
    assert_array_equal(rows[sources][is_known], wanted[is_known])
    assert (rows[sources] // 30 == rows[:, None] // 30).all()


def test_no_fitted_bin_has_a_scored_one_in_its_past():
    gapped = recording()[1]
    fitted, scored = (gapped.covariates["row"][mask] for mask in Folds(gapped, reach=8).split())
    assert np.abs(fitted[:, None] - scored).min() > 8


def test_wider_bins_merge_across_lost_frames():
    whole, gapped = (raster.rebin(0.1) for raster in recording())
    rows = np.round(gapped.times / 0.1).astype(int)
    assert 0.9 < len(gapped) / len(whole) < 1
    assert_allclose(gapped.covariates["x"], whole.covariates["x"][rows], atol=0.5)
    model = rp.Conditional(None, history(), counts=True)
    assert_allclose(model.logits(gapped), model.logits(whole)[rows])


def test_bins_that_were_picked_at_random_are_still_refused():
    gapped, model = recording()[1], rp.Conditional(None, history())
    for part in (gapped.split(by="random", seed=0)[0], gapped[::2]):
        with pytest.raises(ValueError, match="one by one"):
            model.logits(part)


def test_a_decoder_does_not_start_anew_at_each_lost_frame():
    rng = np.random.default_rng(0)
    rates = 0.05 * np.exp(np.outer(X - 50, np.linspace(-1, 1, 8)) / 25)
    raster = rp.Raster(rng.poisson(rates), bin_size=0.02)
    is_lost = rng.random(N) < 0.15
    full, lost = (raster.with_covariates(x=x) for x in (X, np.where(is_lost, np.nan, X)))
    model = rp.Conditional(None, rp.drives.Tuning(8, "x"), counts=True)
    rp.fit(model, lost, seed=0, progress=False)
    ours, best = rp.decode(model, lost, "x"), rp.decode(model, full, "x")
    assert_allclose(ours.baselines["wiener"], best.baselines["wiener"][~is_lost], rtol=1e-4)
    ours, best = (rp.decode(model, data, "x", method="likelihood") for data in (lost, full))
    errors = ours.estimate[:, 0] - X[~is_lost], best.estimate[:, 0] - X
    assert errors[0].std() < 1.25 * errors[1].std()
