"""The general fit is held to the exact fit of the same model written as features."""

import copy
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import zoo
from torch import nn

import rp_torch as rp
from rp_torch.contract import Snapshot
from rp_torch.optim.likelihood.gradients import Gradients, inverse
from rp_torch.optim.loop import Loop
from rp_torch.optim.ranks import Ranks


class Ising(rp.EnergyModel):
    """A user's model that has only an energy, with parameters in any unit."""

    def __init__(self, n_neurons, unit=1.0):
        super().__init__(n_neurons)
        self.unit = unit
        self.couplings = nn.Parameter(torch.zeros(n_neurons, n_neurons))
        self.offset, self.unused = nn.Parameter(torch.zeros(())), nn.Parameter(torch.zeros(2))

    def forward(self, x):
        return self.unit * ((x @ self.couplings.triu()) * x).sum(-1) + self.offset


def pairwise_data(n, size):
    truth = zoo.make("pairwise", n)
    truth.readout.weight.data[:n] += 1
    return zoo.exact_sample(truth, size)


@pytest.mark.parametrize(("n", "unit"), [(8, 30), (14, 1)])
def test_it_reaches_the_maximum_of_the_likelihood(n, unit):
    data, model, exact = pairwise_data(n, 10_000), Ising(n, unit), rp.Pairwise(n)
    with torch.no_grad():
        assert rp.fit(model, data, seed=0, progress=False).converged
    rp.fit(exact, data, l2=0.01, progress=False)
    shortfall = (exact.log_prob(data) - model.log_prob(data)).double().sum()
    assert abs(shortfall) < exact.n_features / 4  # the true parameters fall short by twice this


def test_errors_are_in_sampling_sds():
    """At the true parameters, each gradient is one draw of its sampling noise."""
    n, model = 13, Ising(13)
    del model.unused
    model.couplings.data = torch.from_numpy(np.random.default_rng(0).normal(0, 0.3, (n, n))).float()
    data = zoo.exact_sample(model, 20_000)
    x, p = zoo.every_pattern(n).double(), torch.from_numpy(zoo.probabilities(model))
    expected, seen = x.T @ (p[:, None] * x), data.double().T @ data.double() / len(data)
    errors = ((expected - seen) / (expected * (1 - expected) / len(data)).sqrt()).triu()
    report = Loop(model, rp.Raster(data), seed=0).algorithm.report()
    assert report.rms_error == pytest.approx(errors.square().mean().sqrt().item(), rel=0.1)


@pytest.mark.parametrize("n", [8, 14])
def test_a_fit_cut_short_warns(n):
    with pytest.warns(UserWarning, match="did not converge"):
        report = rp.fit(Ising(n), pairwise_data(n, 2000), seed=0, max_iterations=2, progress=False)
    assert report.rms_error > 3


def test_chains_that_never_move_verify_nothing():
    model = rp.ReshapedRP(14, 28, indegree=2, seed=0)
    inputs = torch.arange(14).view(7, 2).repeat(4, 1)
    model.projection.inputs.copy_(inputs)
    model.projection.raw.data = torch.tensor([[9.0, -9], [-9, 9]]).repeat_interleave(14, 0)
    model.readout.weight.data.fill_(20)
    data = (np.random.default_rng(0).random((200, 7)) < 0.5).repeat(2, 1)
    assert "cannot be verified" in Loop(model, rp.Raster(data), seed=0).algorithm.report().message


def test_the_sketch_estimates_the_covariance_and_the_inverse_undoes_it():
    data, model = pairwise_data(4, 4000), Ising(4)
    mean, rows = Gradients(model).sketch(data, 500)
    products = (data[:, :, None] * data[:, None]).triu().flatten(1).double().numpy()
    assert np.allclose(mean[:16], products.mean(0), atol=1e-6)
    covariance = rows.T @ rows
    assert np.allclose(covariance[:16, :16], np.cov(products.T), atol=4 * 0.25 * (2 / 500) ** 0.5)
    leading = np.linalg.eigh(covariance)[1][:, -1]
    assert np.allclose(inverse(rows, np.full(19, 1e-3))(covariance @ leading), leading, atol=0.1)


@pytest.mark.parametrize("make", [Ising, lambda n: rp.ReshapedRP(n, 30, seed=0)])
def test_a_resumed_fit_ends_the_same(make):
    raster, model, other = rp.Raster(pairwise_data(14, 500)), make(14), make(14)
    first = Loop(model, raster, seed=0, n_chains=64, max_iterations=24).algorithm
    while not first.done:
        first.step()
        if first.iteration == 15:
            weights, state = copy.deepcopy((model.state_dict(), first.state_dict()))
    other.load_state_dict(weights)
    second = Loop(other, raster, seed=1, n_chains=64, max_iterations=24).algorithm
    second.load_state_dict(state)
    while not second.done:
        second.step()
    assert Snapshot(other).checksum == Snapshot(model).checksum


@pytest.mark.parametrize("kind", [rp.ReshapedRP, rp.AdaptedRP])
def test_ranks_end_with_the_same_model(kind):
    raster = rp.Raster(np.random.default_rng(0).random((500, 22)) < 0.2)
    barrier, shared = threading.Barrier(2, timeout=30), [None, None]

    def run(rank):
        def add(array):
            shared[rank] = array
            barrier.wait()
            total = shared[0] + shared[1]
            barrier.wait()
            return total

        model = kind(22, 40, seed=0)
        algorithm = Loop(model, raster, ranks=Ranks(rank, 2, add), max_iterations=8).algorithm
        while not algorithm.done:
            algorithm.step()
        return Snapshot(model).checksum, algorithm.report()

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(run, range(2))
    assert first == second
    assert first[0] != Snapshot(kind(22, 40, seed=0)).checksum


@pytest.mark.parametrize(
    ("energy", "message"),
    [
        (lambda self, x: (x @ self.couplings).sum(-1).detach(), "No gradient"),
        (lambda self, x: x @ self.couplings, "one number for each"),
        (lambda self, x: (x @ self.couplings).abs().sqrt().sum(-1), "NaN or infinity"),
    ],
)
def test_a_faulty_forward_is_named_and_changes_nothing(energy, message):
    model = type("Faulty", (Ising,), {"forward": energy})(4)
    with pytest.raises(ValueError, match=message):
        rp.fit(model, np.eye(4), progress=False)
    assert not model.couplings.any()


def test_nothing_to_learn_and_bad_options_are_named():
    with pytest.raises(ValueError, match="no parameters"):
        rp.fit(zoo.Bowl(4), np.eye(4))
    with pytest.raises(ValueError, match="l2"):
        rp.fit(Ising(4), np.eye(4), l2={"pairs": 1})
