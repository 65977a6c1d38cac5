"""`rp.predict` and its score, for models of patterns."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

import rp_torch as rp


@pytest.fixture(scope="module")
def model():
    model = rp.Pairwise(14)
    model.readout.weight.data.normal_(0, 0.5, generator=torch.Generator().manual_seed(0))
    return model


@pytest.mark.parametrize(("n_held_out", "tolerance"), [(1, 1e-5), (4, 1e-5), (11, 0.03)])
def test_predictions_are_the_conditional_means_and_blind_to_their_neurons(
    model, n_held_out, tolerance
):
    x, neurons = model.sample(40, seed=0), list(range(n_held_out, 0, -1))
    others = [i for i in range(14) if i not in neurons]
    every = model.given().enumerate_support()
    agrees = (every[:, others] == x[:, None, others]).all(2)
    weights = agrees * (-model(every).detach()).softmax(0)
    expected = weights @ every[:, neurons] / weights.sum(1, keepdim=True)

    predicted = rp.predict(model, x, neurons)
    assert (predicted - expected).square().mean().sqrt() < tolerance
    x[:, neurons] = 1 - x[:, neurons]
    assert torch.equal(rp.predict(model, x, neurons), predicted)


def test_neurons_are_those_of_the_raster_in_whatever_order():
    raster = rp.Raster(rp.data.synthetic(4, 500), unit_ids=list("abcd"))
    rp.fit(model := rp.Pairwise(4), raster, seed=0, progress=False)
    expected = rp.sampling.firing_probabilities(model, raster)[:, 3:]
    for neurons in (["d"], slice(1)):
        assert_allclose(rp.predict(model, raster.select(list("dcba")), neurons), expected, 1e-5)


def test_the_score_is_the_gain_for_each_spike_and_its_error_is_its_scatter(model):
    parts = model.sample(60_000, seed=0).split(1000)
    scores = np.array([rp.evaluation.cosmoothing(model, x, [0, 1]) for x in parts])
    seen, predicted = parts[0][:, :2].numpy(), rp.predict(model, parts[0], [0, 1])
    gain = stats.bernoulli.logpmf(seen, predicted) - stats.bernoulli.logpmf(seen, seen.mean(0))
    assert_allclose(scores[0, 0], gain.sum() / seen.sum() / np.log(2), rtol=1e-4)
    assert_allclose(scores[:, 0].std(), scores[:, 1].mean(), rtol=3 / np.sqrt(2 * 60))
