"""Every model is held to the one contract."""

import contextlib
import copy
import pickle

import numpy as np
import pytest
import torch
import zoo

import rp_torch as rp
from rp_torch.backends import select

every_model = pytest.mark.parametrize("name", zoo.EVERY)
built_in = pytest.mark.parametrize("name", zoo.STORABLE)
linear = pytest.mark.parametrize("name", [*zoo.BUILT_IN, "adapted", "own_thresholds"])
X = zoo.every_pattern(zoo.N)


def normalized(name):
    model = zoo.make(name)
    rp.normalize(model)
    return model


@pytest.fixture(params=["compiled", "torch"])
def backend(request):
    with rp.backends.use_torch() if request.param == "torch" else contextlib.nullcontext():
        yield request.param


@every_model
def test_a_model_is_served_as_it_declares(name, backend):
    served = select(zoo.make(name))
    assert served.name == (backend if name in zoo.DECLARED else "torch")
    assert (served.form is not None) == (name in zoo.DECLARED)
    assert served.linear == (name not in ("own_energy", "reshaped", "mixture"))


@every_model
@pytest.mark.parametrize("sampler", [rp.sampling.Gibbs, rp.sampling.Metropolis])
def test_chains_reach_the_distribution_of_their_own_logits(name, sampler, backend):
    model, rows = (
        zoo.make(name, 6),
        torch.tensor([[1.0, -1, 0.5, 0, 2, -2], [-1, 0, 0, 1.5, -1, 1]]),
    )
    sample = sampler(model, 4000, seed=0, logits=rows.repeat(2000, 1)).advance(40)
    for which, p in enumerate(zoo.log_probs(model, rows).detach().exp().numpy()):
        assert zoo.chi_square_p(sample[which::2], p) > 1e-4


@every_model
def test_annealing_finds_log_z(name, backend):
    model = zoo.make(name, 6)
    value, stderr = rp.normalize(model, "ais", seed=0, n_chains=256, tolerance=0.05)
    assert abs(value - zoo.true_log_z(model)) < 4 * stderr + 1e-4


@every_model
def test_spike_costs_and_their_gradient_are_those_of_flips(name, backend):
    model, x = zoo.make(name), X[::13]
    eye, upstream = torch.eye(zoo.N), torch.randn(len(x), zoo.N, generator=torch.manual_seed(0))
    expected = model(torch.maximum(x[:, None], eye)) - model(x[:, None] * (1 - eye))
    found = select(model).spike_costs(x.byte())
    assert torch.allclose(found, expected, atol=2e-5)
    if learned := [parameter for parameter in model.parameters() if parameter.requires_grad]:
        slopes = (torch.autograd.grad(costs, learned, upstream) for costs in (found, expected))
        torch.testing.assert_close(*slopes, atol=2e-4, rtol=1e-4)


@every_model
def test_a_closed_form_is_the_sum(name, backend):
    model, logits = zoo.make(name), torch.linspace(-2, 2, 2 * zoo.N).view(2, -1).double()
    found = select(model).log_z(logits)
    assert (found is not None) == (name in ("independent", "synchrony", "mixture"))
    if found is not None:
        assert torch.allclose(found, (logits @ X.double().T - model(X)).logsumexp(1), atol=1e-5)


@built_in
def test_settings_rebuild_the_model(name):
    model = zoo.make(name)
    again = rp.storage.build(rp.storage.describe(model))
    again.load_state_dict(model.state_dict())
    assert torch.equal(again(X), model(X))
    assert sum(group.size for group in model.feature_groups()) == (model.n_features or 0)


@pytest.mark.parametrize("name", ["rp", "adapted", "composite"])
def test_rewirable_projections_are_where_they_say(name, backend):
    model = zoo.make(name)
    (projections,) = model.rewirable_projections()
    weights, theta = projections.read()
    projections.write(weights[::-1], theta + 0.25)
    own = select(model).feature_counts(X)[projections.start :][: len(theta)]
    assert np.array_equal(own, (X.numpy() @ weights[::-1].T > theta + 0.25).sum(0))


@every_model
def test_probabilities_sum_to_one_and_follow_the_torch_energy(name, backend):
    model = normalized(name)
    assert model.log_prob(X).double().exp().sum() == pytest.approx(1, abs=1e-5)
    assert np.allclose(model.surprise(X), -np.log(zoo.probabilities(model)), atol=1e-5)


@linear
def test_compiled_features_are_the_torch_features(name):
    model, x = zoo.make(name), X[:1000]  # not a whole number of blocks
    features = model.features(x)
    assert rp.backends.serving(model) == "compiled"
    assert np.array_equal(rp.kernels.bits.unpack(select(model).feature_bits(x))[:1000], features)
    assert np.array_equal(select(model).feature_counts(x), features.sum(0))
    assert torch.allclose(model(x), features @ model.readout.weight, atol=1e-5)


def test_baseline_features_by_hand():
    x = [1, 0, 1, 1]
    assert rp.Independent(4).features(x).tolist() == x
    assert rp.KPairwise(4).features(x).tolist() == [*x, 0, 1, 1, 0, 0, 1, 0, 0, 0, 1, 0]
    products, parities = rp.HighOrder(4, 6, 2, seed=0), rp.Parity(4, 4, 3, seed=0)
    assert len(products.groups.unique(dim=0)) == 6
    assert products.features(x).tolist() == [x[i] * x[j] for i, j in products.groups]
    assert parities.features(x).tolist() == [x[i] ^ x[j] ^ x[k] for i, j, k in parities.groups]


def test_a_composite_adds_its_models_and_leaves_them_alone():
    parts = zoo.make("rp"), zoo.make("own_features"), zoo.make("composite")
    composite = rp.Composite(*parts)
    assert torch.allclose(composite(X), sum(part(X) for part in parts), atol=1e-5)
    assert [name for name, _ in composite.named_parameters()] == ["readout.weight"]
    with pytest.raises(ValueError, match="same neurons"):
        rp.Composite(rp.Pairwise(3), rp.Pairwise(4))
    with pytest.raises(ValueError, match="features and a readout"):
        rp.Composite(zoo.make("own_energy"))


@built_in
def test_any_batch_shape_and_type(name):
    model = normalized(name)
    x = X[100:124].reshape(2, 3, 4, -1)
    for function in (model, model.log_prob):
        expected = function(x.flatten(0, 2)).reshape(2, 3, 4)
        for given in (x, x.bool(), x.long(), x.double(), x.numpy(), x.numpy().astype(bool)):
            assert torch.allclose(function(given), expected, atol=1e-5)
        assert function(x[0, 0, 0]).shape == ()


@linear
def test_the_readout_gradient_is_the_features(name):
    model = zoo.make(name)
    model(X).sum().backward()
    assert torch.equal(model.readout.weight.grad, model.features(X).sum(0))


@built_in
def test_copies_keep_the_normalizer(name):
    model = normalized(name)
    filled = zoo.STORABLE[name](zoo.N)
    filled.load_state_dict(model.state_dict())
    doubled = copy.deepcopy(model).double()
    assert doubled(X).dtype == doubled.log_prob(X).dtype == torch.float64
    for other in (filled, pickle.loads(pickle.dumps(model))):
        assert torch.equal(other.log_prob(X), model.log_prob(X))
    rounding = 0 if name in zoo.BUILT_IN else 1e-5  # thresholds are exact in any precision
    assert (doubled.log_prob(X).float() - model.log_prob(X)).abs().max() <= rounding


@built_in
def test_a_model_moves_to_another_device(name):
    assert zoo.make(name).to("meta")(X).device.type == "meta"


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model.readout.weight.data.add_(1e-3),
        lambda model: model.readout.weight.detach().numpy().fill(0),
        lambda model: model.threshold.theta.add_(1),
        lambda model: model.projection.weight.data.neg_(),
        lambda model: model.load_state_dict(rp.RPCircuit(zoo.N, 60, seed=5).state_dict()),
        lambda model: model.half(),
    ],
)
def test_log_prob_refuses_a_stale_normalizer(change):
    model = normalized("rp")
    change(model)
    with pytest.raises(RuntimeError, match=r"rp\.normalize"):
        model.log_prob(X)
    rp.normalize(model.float())
    assert np.allclose(model.log_prob(X).exp(), zoo.probabilities(model), atol=1e-6)


def test_a_subclass_that_changes_the_energy_leaves_the_compiled_path():
    class Hot(rp.RPCircuit):
        def forward(self, x):
            return super().forward(x) / 2

    model = Hot(zoo.N, 30, seed=0)
    model.readout.weight.data.fill_(0.3)
    assert rp.normalize(model).value == pytest.approx(zoo.true_log_z(model))
    assert not select(model).linear


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (2 * X - 1, "±1"),
        (3 * X, "counts"),
        (X * torch.nan, "NaN"),
        (X[:, :4], "10 neurons"),
        (X.T, "Transpose"),
        (X[:0], "empty"),
    ],
)
@pytest.mark.parametrize("name", ["rp", "kpairwise", "parity", "composite"])
def test_bad_patterns_are_named(name, x, message):
    model = normalized(name)
    for call in (model, model.features, model.log_prob, lambda x: rp.fit(model, x)):
        with pytest.raises(ValueError, match=message):
            call(x)


def test_a_model_too_large_for_memory_is_refused_at_once():
    for build in (lambda: rp.Pairwise(10**6), lambda: rp.RPCircuit(100, 10**11)):
        with pytest.raises(ValueError, match="GB of memory"):
            build()


def test_seeded_calls_leave_the_global_generators_alone():
    before = torch.get_rng_state(), np.random.get_state()[1].copy()  # noqa: NPY002
    for model in (rp.RPCircuit(22, 40, seed=0), rp.Parity(22, 30, 2, seed=0)):
        rp.fit(model, model.sample(300, seed=0), progress=False, seed=0)
    zoo.make("own_energy").sample(10, seed=0)
    assert torch.equal(before[0], torch.get_rng_state())
    assert np.array_equal(before[1], np.random.get_state()[1])  # noqa: NPY002
