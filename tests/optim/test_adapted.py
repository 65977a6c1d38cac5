"""Growing projections finds planted assemblies, and nothing where there is nothing."""

import copy

import numpy as np
import pytest
import torch
import zoo
from scipy import sparse

import rp_torch as rp
from rp_torch.contract import Snapshot
from rp_torch.kernels import bits
from rp_torch.kernels.candidates import soft_counts, spike_lists
from rp_torch.optim.loop import Loop
from rp_torch.optim.structure.search import Candidates, choose, gain

N = 16


def planted():
    """Two assemblies of five, which each gain 3 nats when three or more of them fire."""
    members = np.zeros((2, N))
    members[0, :5] = members[1, 5:10] = 1
    matrix, theta = np.r_[members, np.eye(N)], np.r_[2.5, 2.5, np.full(N, 0.5)]
    model = rp.RPCircuit.from_weights(matrix, theta, np.r_[-3, -3, np.full(N, 2.3)])
    rp.normalize(model)
    return model


def test_soft_counts_and_their_gradient_match_autograd():
    rng = np.random.default_rng(0)
    x = (rng.random((192, 11)) < 0.3).astype(np.uint8)
    patterns = spike_lists(bits.pack(x))
    assert np.array_equal(patterns.toarray(), x)
    weights = torch.tensor(rng.normal(0, 0.7, (12, 64)), requires_grad=True)
    u = (torch.tensor(x[10:150]).double() @ weights[:-1] + weights[-1]).clamp(-1, 1)
    expected = (0.5 + 0.75 * u - 0.25 * u**3).sum(0)
    expected.sum().backward()
    counts, gradient = soft_counts(patterns, slice(10, 150), weights.detach().float().numpy())
    assert np.allclose(counts, expected.detach(), atol=1e-3)
    assert np.allclose(gradient, weights.grad, atol=1e-3)


def test_the_gain_is_what_fitting_one_weight_adds_to_the_likelihood():
    p, q, weight = 0.2, 0.05, np.linspace(-5, 5, 100_001)
    assert gain(p, q) == pytest.approx(np.max(-weight * p - np.log(1 - q + q * np.exp(-weight))))


def test_a_copy_of_a_chosen_candidate_and_one_that_changed_sign_are_passed_over():
    rng = np.random.default_rng(0)
    data, sample = (bits.pack(rng.random((6400, 3)) < p) for p in ([0.5, 0.3, 0.6], 0.1))
    matrix = sparse.csr_array(np.eye(3)[[0, 0, 1, 2]])
    candidates = Candidates(matrix, np.full(4, 0.5), np.array([1, 1, 1, -1]))
    chosen, gains = choose(candidates, data, sample, 4, 1e-4, 0.01)
    assert matrix.indices[chosen].tolist() == [0, 1]
    assert np.allclose(gains, gain(np.array([0.5, 0.3]), 0.1), atol=0.05)


def test_a_few_projections_recover_planted_assemblies(tmp_path):
    truth = planted()
    train, test = zoo.exact_sample(truth, 20_000), zoo.exact_sample(truth, 20_000, seed=1)
    model = rp.AdaptedRP(N, 8, indegree=6, seed=0)
    random = rp.Composite(rp.Independent(N), rp.Synchrony(N), rp.RPCircuit(N, 8, seed=0))
    for each in (model, random):
        assert rp.fit(each, train, seed=0, progress=False).converged
    missed, baseline = ((truth.log_prob(test) - m.log_prob(test)).mean() for m in (model, random))
    assert missed < 0.15 * baseline
    a = model.projection.to_dense()
    adapted = a[(a == a.round()).all(1)]
    assert (adapted != 0).sum(1).max() <= 6
    for members in (range(5), range(5, 10)):
        assert set(members) in [set(row.abs().topk(5).indices.tolist()) for row in adapted]
    assert rp.backends.select(model).form.wiring.rest.dtype == np.int16

    x = test[:640]
    assert np.array_equal(bits.unpack(rp.backends.select(model).feature_bits(x)), model.features(x))
    rp.save(model, tmp_path / "model.pt")
    assert torch.equal(rp.load(tmp_path / "model.pt").log_prob(x), model.log_prob(x))


@pytest.mark.parametrize("repeats", [1, 16])
def test_independent_neurons_give_nothing_to_grow_however_slow_they_are(repeats):
    x = (np.random.default_rng(0).random((16_000 // repeats, 30)) < 0.1).repeat(repeats, 0)
    growth = Loop(rp.AdaptedRP(30, 400, seed=0), rp.Raster(x), seed=0).algorithm
    while growth.growing:
        growth.step()
    assert growth.n_grown <= 12  # of 250 candidates, a few pass by chance


@pytest.mark.parametrize(
    "x",
    [np.zeros((300, 5)), np.ones((300, 5)), np.eye(5), np.eye(2)[np.arange(300) % 2, :1]],
    ids=["silent", "always", "short", "one neuron"],
)
def test_degenerate_recordings_fit(x):
    model = rp.AdaptedRP(x.shape[1], 8, seed=0)
    assert rp.fit(model, x, seed=0, progress=False).converged
    assert model.log_prob(x).mean() > -2.5


def test_a_resumed_fit_ends_the_same_on_any_number_of_threads():
    rng = np.random.default_rng(0)
    raster = rp.Raster(np.c_[zoo.exact_sample(planted(), 4000), rng.random((4000, 8)) < 0.1])
    model, saved = rp.AdaptedRP(24, 4, seed=0), []
    growth = Loop(model, raster, seed=0, max_iterations=20).algorithm
    while not growth.done:
        growth.step()
        if growth.iteration == 3:  # a report on the way changes nothing
            assert "while growing" in growth.report().message
        saved.append(copy.deepcopy((model.state_dict(), growth.state_dict())))

    threads = torch.get_num_threads()
    torch.set_num_threads(1 if threads > 1 else 2)
    try:
        for weights, state in (saved[4], saved[-5]):
            other = rp.AdaptedRP(24, 4, seed=1)
            other.load_state_dict(weights)
            resumed = Loop(other, raster, seed=1, max_iterations=20).algorithm
            resumed.load_state_dict(state)
            while not resumed.done:
                resumed.step()
            assert Snapshot(other).checksum == Snapshot(model).checksum
    finally:
        torch.set_num_threads(threads)


@pytest.mark.parametrize("option", ["l2", "criterion", "optimizer", "n_chains", "max_iterations"])
def test_a_bad_option_is_refused_before_any_growing(option):
    with pytest.raises(ValueError, match=option):
        Loop(rp.AdaptedRP(5, 8), rp.Raster(np.eye(5)), **{option: -1})
