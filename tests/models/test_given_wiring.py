"""Models on the groups, or with the weights, that a user gives."""

import math

import numpy as np
import pytest
import torch
import zoo
from mock_device import accelerator
from scipy import sparse
from scipy.special import expit

import rp_torch as rp

GROUPS = [[0], [4, 1], [1, 2, 3, 5], [0, 2, 5], [3]]
X = zoo.every_pattern(6)
RNG = np.random.default_rng(0)
WEIGHTS = RNG.normal(size=(12, 6)) * (RNG.random((12, 6)) < 0.5) * (np.arange(12) > 0)[:, None]
THETA, READOUT = RNG.normal(size=(2, 12))


def grouped(cls):
    model = cls.from_groups(6, GROUPS)
    model.readout.weight.data = torch.tensor(READOUT[:5]).float()
    return model


MODELS = {
    "products": lambda: grouped(rp.HighOrder),
    "parities": lambda: grouped(rp.Parity),
    "composite": lambda: rp.Composite(zoo.make("pairwise", 6), grouped(rp.HighOrder)),
    "sigmoids": lambda: rp.ReshapedRP.from_weights(WEIGHTS, THETA, READOUT, slope=2),
}


def test_features_are_those_of_the_groups():
    for cls, rule in [(rp.HighOrder, math.prod), (rp.Parity, lambda bits: sum(bits) % 2)]:
        expected = [[rule([x[j] for j in group]) for group in GROUPS] for x in X.tolist()]
        assert grouped(cls).features(X).tolist() == expected


@pytest.mark.parametrize("form", [np.array, torch.tensor, sparse.coo_array])
def test_the_energy_is_that_of_the_weights(form):
    model = rp.ReshapedRP.from_weights(form(WEIGHTS), THETA, READOUT, slope=2)
    expected = expit(2 * (X.numpy() @ WEIGHTS.T - THETA)) @ READOUT
    assert model(X).detach().numpy() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_the_kernels_serve_and_agree_with_forward(name):
    model = MODELS[name]()
    assert rp.backends.serving(model) == "compiled"
    rp.normalize(model)
    assert model.log_prob(X).exp().numpy() == pytest.approx(zoo.probabilities(model), rel=1e-4)
    assert zoo.chi_square_p(model.sample(20_000, seed=0), zoo.probabilities(model)) > 0.001


@pytest.mark.parametrize("name", MODELS)
def test_they_are_stored(name, tmp_path):
    model = MODELS[name]()
    rp.normalize(model)
    rp.save(model, tmp_path / "model.pt")
    assert torch.equal(rp.load(tmp_path / "model.pt").log_prob(X), model.log_prob(X))


@pytest.mark.parametrize("name", MODELS)
def test_on_an_accelerator(name):
    model = MODELS[name]()
    p = zoo.probabilities(model)
    with accelerator(float64=False) as device:
        rp.normalize(model.to(device))
        assert model.log_prob(X.to(device)).exp().numpy(force=True) == pytest.approx(p, rel=1e-4)
        drawn = rp.sampling.Gibbs(model, 2048, seed=0).advance(20).cpu()
    assert zoo.chi_square_p(drawn, p) > 0.001


def test_groups_go_to_the_toolbox_and_back(tmp_path):
    model = MODELS["composite"]()
    rp.maxent_toolbox.save(model, tmp_path / "model.mat")
    assert torch.allclose(rp.maxent_toolbox.load(tmp_path / "model.mat")(X), model(X), atol=1e-5)


def test_a_fit_finds_the_planted_interactions():
    truth, model = grouped(rp.HighOrder), rp.HighOrder.from_groups(6, GROUPS)
    rp.fit(model, zoo.exact_sample(truth, 50_000), seed=0, progress=False)
    assert rp.evaluation.kl_divergence(truth, model).value < 4 * len(GROUPS) / (2 * 50_000)


def test_reshaping_adds_no_synapse():
    model, data = MODELS["sigmoids"](), zoo.exact_sample(zoo.make("pairwise", 6), 2000)
    with pytest.warns(UserWarning, match="converge"):
        rp.fit(model, data, seed=0, progress=False, max_iterations=3)
    for _ in range(2):
        after = model.projection.to_dense().detach().numpy()
        assert np.array_equal(after != 0, WEIGHTS != 0)
        assert not np.allclose(after, WEIGHTS)
        model.reset_parameters()


@pytest.mark.parametrize(
    "groups",
    [[], [[]], [0, 1], 3, [[0, 6]], [[-1, 2]], [[1, 1]], [[0.5]], [["a"]], [[True, False]]],
)
def test_bad_groups_are_refused(groups):
    with pytest.raises(rp.errors.ArgumentError, match="group"):
        rp.HighOrder.from_groups(6, groups)


def test_unread_neurons_warn():
    with pytest.warns(UserWarning, match="1 of the 3"):
        rp.HighOrder.from_groups(3, torch.tensor([[0, 1]]))
    with pytest.warns(UserWarning, match="1 of the 3"):
        rp.ReshapedRP.from_weights([[1, 0, 1]], 0.5)


@pytest.mark.slow
def test_the_readout_of_given_sigmoids_can_be_fitted_alone():
    truth, model = MODELS["sigmoids"](), rp.ReshapedRP.from_weights(WEIGHTS, THETA, slope=2)
    model.projection.requires_grad_(False)
    model.readout.requires_grad_()
    rp.fit(model, zoo.exact_sample(truth, 20_000), seed=0, progress=False)
    assert torch.equal(model.projection.weight, truth.projection.weight)
    assert rp.evaluation.kl_divergence(truth, model).value < 4 * len(THETA) / (2 * 20_000)
