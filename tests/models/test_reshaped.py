"""The sigmoid kernels are held to torch and to enumeration."""

import copy

import numpy as np
import pytest
import torch
import zoo

import rp_torch as rp
from rp_torch.backends import select, start_chains
from rp_torch.optim.likelihood.gradients import Gradients

N = 8
X = zoo.every_pattern(N)
FORMS = {"free": {}, "homeostatic": {"total_weight": 2.5}, "bounded": {"max_weight": 0.6}}
every_form = pytest.mark.parametrize("form", FORMS)


def make(form="free", n=N):
    return rp.ReshapedRP(n, 2 * n, indegree=3, seed=0, **FORMS[form])


@every_form
def test_compiled_and_torch_energies_follow_the_equation(form):
    model = make(form)
    a = model.projection.to_dense().detach().double().numpy()
    expected = (1 / (1 + np.exp(-3 * (X.numpy() @ a.T - 0.5)))).sum(1)
    assert ((a != 0).sum(1) == 3).all()
    assert np.allclose(model(X).detach(), expected, atol=1e-5)
    assert np.allclose(select(model).energies(X[:200]), expected[:200], atol=2e-5)
    assert np.allclose(select(model.double()).energies(X), expected, atol=1e-5)


@every_form
@pytest.mark.parametrize("learn_readout", [False, True])
def test_the_gradient_is_autograds_through_an_enumerated_likelihood(form, learn_readout):
    model = make(form)
    model.readout.weight.data = torch.linspace(-1, 2, model.n_projections)
    model.readout.requires_grad_(learn_readout)
    data = torch.from_numpy(np.random.default_rng(0).random((5000, N)) < 0.3).byte()

    twin = copy.deepcopy(model).double()
    (-twin(data).mean() - torch.logsumexp(-twin(X), 0)).backward()
    expected = torch.cat([p.grad.flatten() for p in twin.parameters() if p.requires_grad])

    assert select(model).compiled
    slopes = Gradients(model)
    found = slopes.weighted(X, zoo.probabilities(model)) - slopes.mean(data)
    assert expected.abs().max() > 0.05
    assert np.allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("sampler", [rp.sampling.Gibbs, rp.sampling.Metropolis])
def test_samples_follow_the_enumerated_distribution(sampler):
    model = make()
    sample = sampler(model, 2048, seed=0).draw(20_000, spacing=20)
    assert zoo.chi_square_p(sample, zoo.probabilities(model)) > 1e-3


def test_clamped_neurons_stay():
    sample = rp.sampling.Gibbs(make(), 64, seed=0, clamp={2: 1, 3: 0}).advance(5)
    assert sample[:, 2].all()
    assert not sample[:, 3].any()


def test_potentials_do_not_drift():
    """Beside a weight of 100,000, each flip leaves an error of 0.01 in a carried potential."""
    model = rp.ReshapedRP(4, 1, indegree=4, seed=0)
    model.projection.raw.data = torch.tensor([[1e5, 0.7, 0.303, -0.41]])
    model.readout.weight.data.fill_(-6)
    field = np.array([3.0, 2.0, 1.0, 0.0])  # keeps every neuron flipping
    chains = start_chains(model, torch.zeros(1024, 4, dtype=torch.uint8), np.random.default_rng(0))
    chains.sweep(30_000, logits=-field)
    p = zoo.probabilities(model) * np.exp(-zoo.every_pattern(4).numpy() @ field)
    assert zoo.chi_square_p(chains.patterns(), p / p.sum()) > 1e-3


@pytest.mark.parametrize("method", ["ais", "silent"])
def test_estimated_normalizers_agree_with_the_sum(method):
    model = make()
    estimate = rp.normalize(model, method, seed=0)
    assert abs(estimate.value - zoo.true_log_z(model)) < 4 * estimate.stderr


@every_form
def test_a_fit_keeps_its_constraint_and_survives_a_file(form, tmp_path):
    truth = zoo.make("pairwise", N)
    data = zoo.exact_sample(truth, 5000)
    model, baseline = rp.ReshapedRP(N, 40, seed=0, **FORMS[form]), rp.Independent(N)
    assert rp.fit(model, data, seed=0, progress=False).converged
    rp.fit(baseline, data, progress=False)
    best = (-truth(data).mean() - zoo.true_log_z(truth)).item()
    assert best - model.log_prob(data).mean() < 0.1 * (best - baseline.log_prob(data).mean())

    a = model.projection.to_dense().detach().abs()
    assert (model.readout.weight == 1).all()
    assert (form == "homeostatic") == torch.allclose(a.sum(1), torch.tensor(2.5))
    assert (form == "bounded") == (a.max() <= 0.6)
    rp.save(model, tmp_path / "model.pt")
    assert torch.equal(rp.load(tmp_path / "model.pt").log_prob(X), model.log_prob(X))


@pytest.mark.parametrize("form", ["free", "homeostatic"])
def test_an_untrained_circuit_of_any_size_fires_sparsely(form):
    model = rp.ReshapedRP(30, 2000, seed=0, **FORMS[form])
    costs = model(torch.eye(30)) - model(torch.zeros(30))
    assert np.allclose(costs.detach(), 3, atol=0.3)


def test_every_number_in_the_energy_outdates_the_normalizer():
    for name in ("theta", "slope", "projection.total_weight", "projection.raw"):
        model = make("homeostatic")
        rp.normalize(model)
        model.state_dict()[name].add_(0.1)
        assert model.normalizer is None


def test_a_subclass_with_its_own_energy_leaves_the_kernels():
    class Hot(rp.ReshapedRP):
        def forward(self, x):
            return super().forward(x) / 2

    hot = Hot(N, 2 * N, indegree=3, seed=0)
    assert np.allclose(2 * Gradients(hot).mean(X), Gradients(make()).mean(X), atol=1e-5)
    assert rp.normalize(hot).value == pytest.approx(zoo.true_log_z(hot))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"total_weight": 1, "max_weight": 1}, "both"),
        ({"max_weight": 0}, "max_weight"),
        ({"slope": -1}, "slope"),
        ({"threshold": np.nan}, "threshold"),
        ({"indegree": 2.5}, "indegree"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        rp.ReshapedRP(N, 10, **options)


def test_bad_wiring_and_weights_are_named():
    with pytest.warns(UserWarning, match="No projection reads 10 of the 20"):
        rp.ReshapedRP(20, 2)
    for wrong in ([0, 1, N], [1, 0, 1]):
        state = make().state_dict()
        state["projection.inputs"][0] = torch.tensor(wrong)
        with pytest.raises(RuntimeError, match="stored projection"):
            make().load_state_dict(state)
    model = make()
    model.projection.raw.data[0, 0] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        model.sample(10)
