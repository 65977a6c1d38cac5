"""Every model is held to the one contract."""

import copy
import pickle

import numpy as np
import pytest
import torch
import zoo

import rp_torch as rp
from rp_torch.backends import select

every_model = pytest.mark.parametrize("name", zoo.ALL)
built_in = pytest.mark.parametrize("name", zoo.BUILT_IN)
X = zoo.every_pattern(zoo.N)


def normalized(name):
    model = zoo.make(name)
    rp.normalize(model)
    return model


@every_model
def test_probabilities_sum_to_one_and_follow_the_torch_energy(name):
    model = normalized(name)
    assert model.log_prob(X).double().exp().sum() == pytest.approx(1, abs=1e-5)
    assert np.allclose(model.surprise(X), -np.log(zoo.probabilities(model)), atol=1e-5)


@built_in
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


@built_in
def test_the_readout_gradient_is_the_features(name):
    model = zoo.make(name)
    model(X).sum().backward()
    assert torch.equal(model.readout.weight.grad, model.features(X).sum(0))


@built_in
def test_copies_keep_the_normalizer(name):
    model = normalized(name)
    filled = zoo.BUILT_IN[name](zoo.N)
    filled.load_state_dict(model.state_dict())
    doubled = copy.deepcopy(model).double()
    assert doubled(X).dtype == doubled.log_prob(X).dtype == torch.float64
    for other in (filled, doubled, pickle.loads(pickle.dumps(model))):
        assert torch.equal(other.log_prob(X).float(), model.log_prob(X))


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
