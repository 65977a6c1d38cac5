import numpy as np
import pytest
import torch
import zoo
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

import rp_torch as rp
from rp_torch.backends import select
from rp_torch.kernels import bits


@pytest.mark.parametrize(
    ("weights", "law"),
    [("normal", stats.norm(1)), ("lognormal", stats.lognorm(1)), ("uniform", stats.uniform(-0.2))],
)
def test_weights_follow_their_distribution(weights, law):
    # At this indegree no projection is constant, so none is redrawn.
    a = rp.RPCircuit(200, 150, 40, threshold=0.5, weights=weights, seed=0).projection.to_dense()
    assert stats.kstest(a[a != 0], law.cdf).pvalue > 1e-3
    assert stats.binomtest(int((a != 0).sum()), a.numel(), 0.2).pvalue > 1e-3


def test_binary_weights():
    a = rp.RPCircuit(200, 150, 40, weights="binary", seed=0).projection.to_dense()
    assert a.unique().tolist() == [-1, 0, 1]
    assert stats.binomtest(int((a > 0).sum()), int((a != 0).sum()), 0.8).pvalue > 1e-3


def test_the_seed_fixes_the_draw():
    a, b, c = (rp.RPCircuit(20, 30, seed=seed).projection.to_dense() for seed in (1, 1, 2))
    assert torch.equal(a, b)
    assert not torch.equal(a, c)


def test_no_projection_is_constant_and_no_neuron_unread():
    means = rp.RPCircuit(10, 300, indegree=1, seed=0).features(zoo.every_pattern(10)).mean(0)
    assert 0 < means.min() <= means.max() < 1
    assert rp.RPCircuit(300, 100, seed=0).projection.to_dense().any(0).all()
    with pytest.warns(UserWarning, match="too few projections"):
        rp.RPCircuit(300, 5, seed=0)


@pytest.mark.filterwarnings("ignore:No projection reads")
@given(st.integers(0, 1000), st.integers(-12, 12), st.booleans())
def test_a_potential_on_its_threshold_falls_on_one_side_in_torch_and_the_kernels(
    seed, power, coarse
):
    rng = np.random.default_rng(seed)
    a = (rng.integers(-9, 10, (40, 8)) / 10 if coarse else rng.normal(size=(40, 8))) * 10.0**power
    theta = (a * (rng.random(a.shape) < 0.5)).sum(1)  # each threshold is some pattern's potential
    model, x = rp.RPCircuit.from_weights(a, theta), zoo.every_pattern(8)
    features = model.features(x).numpy()
    assert np.array_equal(bits.unpack(select(model).feature_bits(x)), features)
    margin = x.double().numpy() @ a.T - theta
    clear = abs(margin) > 1e-5 * abs(a).sum(1)
    assert np.array_equal(features[clear], margin[clear] > 0)


def test_decimal_ties_do_not_fire():
    model = rp.RPCircuit.from_weights([[0.1, 0.2, 0.0], [0.1, 0.1, 0.1]], 0.3)
    assert model.features([1, 1, 1]).tolist() == [0, 0]


def test_from_weights_takes_dense_sparse_and_tensors():
    a = np.array([[1.0, -2.0, 0.0], [0.0, 0.5, 4.0]])
    for given_as in (
        a,
        a.tolist(),
        sparse.coo_matrix(a),
        torch.tensor(a),
        torch.tensor(a).to_sparse(),
    ):
        model = rp.RPCircuit.from_weights(given_as, [0.5, 4], readout=torch.tensor([2.0, 3.0]))
        assert np.array_equal(model.projection.to_dense(), a)
        assert model([[1, 0, 1], [1, 1, 1]]).tolist() == [2, 3]


def test_the_sparse_product_of_a_large_circuit_equals_the_dense_one():
    model = rp.RPCircuit(1500, 3000, seed=0)
    x = (torch.rand(7, 1500, generator=torch.Generator().manual_seed(0)) < 0.1).float()
    assert torch.equal(model.projection(x), x @ model.projection.to_dense().T)


def test_autocast_does_not_move_thresholds():
    model, x = zoo.make("imported"), zoo.every_pattern(zoo.N)
    with torch.autocast("cpu", torch.bfloat16):
        features = model.features(x)
    assert torch.equal(features, model.features(x))


def test_a_layer_in_front_learns_through_the_surrogate():
    circuit = rp.RPCircuit(zoo.N, 100, seed=0, surrogate=True)
    rp.fit(circuit, zoo.exact_sample(zoo.make("own_energy"), 5000), progress=False)
    logits = torch.full((zoo.N,), 2.0, requires_grad=True)
    optimizer = torch.optim.Adam([logits], lr=0.1)
    start = circuit.surprise((logits > 0).float())
    for _ in range(40):
        optimizer.zero_grad()
        circuit.surprise(logits.sigmoid()).backward()
        optimizer.step()
    assert circuit.surprise((logits > 0).float()) < start - 3
    assert circuit.readout.weight.grad is None
    assert circuit.features(logits.sigmoid()).unique().tolist() == [0, 1]


def test_without_the_surrogate_no_gradient_reaches_the_input():
    x = torch.ones(zoo.N, requires_grad=True)
    zoo.make("rp")(x).backward()
    assert x.grad is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_projections": 0}, "n_projections"),
        ({"n_projections": 2.5}, "n_projections"),
        ({"indegree": -1}, "indegree"),
        ({"weights": "gaussian"}, "normal, lognormal"),
        ({"threshold": [1, 2]}, "shape"),
        ({"threshold": 1e3, "n_projections": 3}, "hardly ever"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        rp.RPCircuit(10, **options)
