"""Couplings, against second differences of `forward` and against planted models."""

import calibration
import numpy as np
import pytest
import torch
import zoo
from scipy.special import expit

import rp_torch as rp
from rp_torch.analysis import couplings

pytestmark = pytest.mark.filterwarnings("ignore:The model misses the firing rates")

N = 6
PAIRS = np.triu_indices(N, 1)


def coins(n_patterns, n=N, rate=0.3, seed=0):
    return rp.Raster(np.random.default_rng(seed).random((n_patterns, n)) < rate)


@pytest.mark.parametrize("name", zoo.EVERY)
def test_couplings_are_the_mean_and_spread_of_second_differences(name):
    model, raster = zoo.make(name, N), coins(200)
    before = {key: value.clone() for key, value in model.state_dict().items()}
    result = couplings(model, raster)
    for i, j in zip(*PAIRS, strict=True):
        x = raster.patterns.float().repeat(4, 1, 1)
        x[..., [i, j]] = torch.tensor([[1.0, 0], [0, 1], [1, 1], [0, 0]])[:, None]
        each = torch.tensor([1.0, 1, -1, -1]) @ model(x).detach()
        assert result.couplings[j, i] == pytest.approx(each.mean().item(), abs=1e-4)
        assert result.spread[j, i] == pytest.approx(each.std(correction=0).item(), abs=1e-4)
    assert (result.stderr[PAIRS] > 0).all()
    assert np.isfinite(result.stderr).all()
    assert all(torch.equal(value, before[key]) for key, value in model.state_dict().items())


@pytest.mark.parametrize("spins", [False, True])
def test_a_pairwise_models_fields_and_couplings_give_its_energy(spins):
    model, x = zoo.make("pairwise", N), zoo.every_pattern(N)
    result, s = couplings(model, coins(200), spins=spins), (2 * x - 1 if spins else x).numpy()
    log_weights = s @ result.fields + ((s @ result.couplings) * s).sum(1) / 2
    assert np.ptp(log_weights + model(x).detach().numpy()) < 1e-4


def test_errors_on_independent_bins_are_those_of_the_fisher_information():
    model, p = calibration.small()
    result = couplings(model, calibration.bins(np.random.default_rng(0), 50_000))
    features = model.features(calibration.PATTERNS).numpy()
    exact = np.sqrt(np.linalg.inv(np.cov(features.T, aweights=p, ddof=0)).diagonal() / 50_000)
    ratios = np.r_[result.field_stderr, result.stderr[PAIRS]] / exact
    assert ratios.min() > 0.8
    assert np.median(ratios) < 1.5


def test_intervals_and_discoveries_hold_on_a_planted_model_with_slow_dynamics():
    truth, result = calibration.planted(0, 0.2)[1], calibration.found(0, 0.2, "pairwise")
    held = calibration.covers(result.couplings, result.stderr, truth)[np.triu_indices(30, 1)]
    assert 0.9 < held.mean() < 0.99
    claimed = truth[np.triu(result.q_values <= 0.05)]
    assert len(claimed) > 20
    assert np.mean(claimed == 0) < 0.15


@pytest.mark.parametrize("name", ["rp", "mixture", "kpairwise"])
def test_couplings_that_the_data_do_not_have_are_not_claimed(name):
    raster = coins(5000)
    model = zoo.EVERY[name](N)
    if name == "rp":  # too few projections to describe even independent neurons
        model = rp.RPCircuit(N, 12, indegree=3, seed=0)
    rp.fit(model, raster, seed=0, progress=False)
    result = couplings(model, raster)
    assert result.couplings.any()
    assert result.q_values.min() > 0.05


@pytest.mark.parametrize("counts", [False, True])
def test_shared_input_is_a_coupling_until_a_drive_explains_it(counts):
    rng, layer = np.random.default_rng(0), torch.nn.Linear(1, N)
    layer.weight.data[:], layer.bias.data[:] = 1, -1
    u = calibration.slow(rng, 8000, 10)
    logits = np.repeat(u[:, None] - 1, N, axis=1)
    spikes = rng.poisson(np.exp(logits)) if counts else rng.random(logits.shape) < expit(logits)
    raster = rp.Raster(spikes).with_covariates(u=u[:, None])
    rp.fit(alone := rp.Pairwise(N), raster, seed=0, progress=False)
    assert couplings(alone, raster).q_values[PAIRS].max() < 0.05
    energy = calibration.pairwise(np.zeros(N), np.full(15, -0.02)).float()
    model = rp.Conditional(energy, rp.drives.Network(layer, "u"), counts=counts)
    result = couplings(model, raster)
    assert result.q_values.min() > 0.05
    assert result.stderr.max() < 0.2


def test_a_model_of_other_data_warns_and_claims_nothing():
    model = calibration.pairwise(np.zeros(N), np.full(15, -0.1))
    with pytest.warns(rp.errors.ResultWarning, match="15 of 15 pairs are not tested"):
        assert (couplings(model, coins(5000, rate=0.1)).q_values == 1).all()


def test_a_model_without_an_energy_has_no_couplings():
    result = couplings(rp.Conditional(None, rp.drives.History(N)), coins(300))
    assert not result.couplings.any()
    assert (result.q_values == 1).all()


def test_some_neurons_have_the_couplings_and_names_that_they_have_among_all():
    model, raster = zoo.make("rp", N), rp.Raster(coins(500).patterns, unit_ids=list("abcdef"))
    whole, part = couplings(model, raster), couplings(model, raster, neurons=list("ebc"))
    table = part.to_dataframe()
    assert list(table["unit_a"] + table["unit_b"]) == ["eb", "ec", "bc"]
    for column, matrix in ("coupling", whole.couplings), ("stderr", whole.stderr):
        np.testing.assert_allclose(table[column], matrix[[4, 4, 1], [1, 2, 2]], rtol=1e-3)


def test_a_neuron_that_never_fires_has_wide_errors_and_no_discovery():
    raster = rp.Raster(coins(2000).patterns * (torch.arange(N) > 0))
    rp.fit(model := rp.Pairwise(N), raster, seed=0, progress=False)
    result = couplings(model, raster)
    assert (result.stderr[0, 1:] > 1).all()
    assert (result.q_values[0] > 0.5).all()


def test_refusals_name_the_next_step():
    for neurons in [0], [0, 0], [0, N], [-1, 0]:
        with pytest.raises(ValueError, match=r"two or more|different neurons|have no units"):
            couplings(rp.Pairwise(N), coins(200), neurons=neurons)
    with pytest.raises(ValueError, match="too few"):
        couplings(rp.Pairwise(N), coins(20))
    with pytest.raises(ValueError, match=r"GB of memory.*neurons="):
        couplings(rp.Independent(100_000), coins(100, 100_000))
