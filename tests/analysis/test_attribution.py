"""Each neuron's surprise, against ratios of the model's own probabilities."""

import calibration
import numpy as np
import pytest
import torch
import zoo
from scipy.special import logsumexp

import rp_torch as rp
from rp_torch.analysis import attribution, surprise_by_neuron


@pytest.mark.parametrize("name", zoo.EVERY)
def test_attribution_compares_a_pattern_with_its_flips(name):
    model, x = zoo.make(name, 6), zoo.every_pattern(6)
    gaps = model(x)[:, None] - model((x[:, None] - torch.eye(6)).abs())
    expected = np.logaddexp(0, gaps.detach().numpy())
    np.testing.assert_allclose(attribution(model, x), expected, atol=1e-4)


@pytest.mark.parametrize("counts", [False, True])
def test_under_drives_it_compares_every_value_that_the_neuron_could_have(counts):
    rng = np.random.default_rng(0)
    torch.manual_seed(0)
    drive = rp.drives.Network(torch.nn.Linear(1, 4), "u")
    model = rp.Conditional(zoo.make("pairwise", 4), drive, counts=counts)
    spikes, u = rng.poisson(1, (30, 4)).clip(max=9 if counts else 1), rng.normal(0, 0.5, 30)

    def log_prob(first):
        changed = np.column_stack([np.broadcast_to(first, 30), spikes[:, 1:]])
        return model.log_prob(rp.Raster(changed).with_covariates(u=u[:, None])).numpy()

    expected = logsumexp([log_prob(k) for k in range(25 if counts else 2)], axis=0)
    raster = rp.Raster(spikes).with_covariates(u=u[:, None])
    result = attribution(model, raster)
    np.testing.assert_allclose(result[:, 0], expected - log_prob(spikes[:, 0]), atol=1e-4)
    np.testing.assert_allclose(surprise_by_neuron(model, raster)["surprise"], result.mean(0), 1e-5)


def test_a_neuron_replaced_by_an_unrelated_one_of_the_same_rate_stands_out():
    fields, couplings, raster = calibration.planted(0, 1.0)
    model = calibration.pairwise(-fields, -couplings[np.triu_indices(30, 1)])
    assert surprise_by_neuron(model, raster)["q_value"].min() > 0.05
    x = raster.patterns.clone()
    x[:, 7] = x[:, 7].roll(len(x) // 2)
    table = surprise_by_neuron(model, rp.Raster(x, unit_ids=range(100, 130))).set_index("unit")
    assert table["excess"].idxmax() == 107
    assert table["q_value"][107] < 0.001
    assert (table["surprise"] - table["alone"]).idxmax() == 107
