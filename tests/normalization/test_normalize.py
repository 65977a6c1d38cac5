import itertools
import math

import numpy as np
import pytest
import torch
import zoo
from scipy import stats

import rp_torch as rp
from rp_torch.normalization import ais, wang_landau
from rp_torch.normalization import cross_check as checked


@pytest.mark.parametrize("name", zoo.ALL)
def test_exact_and_annealed_agree_with_enumeration(name):
    model = zoo.make(name, 12)
    truth = zoo.true_log_z(model)
    assert rp.normalize(model, "exact") == pytest.approx((truth, 0), abs=1e-5)
    value, stderr = rp.normalize(model, "ais", seed=0)
    assert 0 < stderr < 0.006
    assert abs(value - truth) < 3.5 * stderr


def test_enumeration_in_chunks_and_closed_forms_at_any_size():
    model, truth = zoo.ferromagnet(18, 2.0, 0.2)
    assert rp.normalize(model) == pytest.approx((truth, 0), abs=1e-5)
    independent = zoo.make("independent", 500)
    truth = torch.nn.functional.softplus(-independent.readout.weight.double()).sum().item()
    assert rp.normalize(independent) == pytest.approx((truth, 0))


@pytest.mark.parametrize(
    ("method", "tolerance"), [("ais", 0.03), ("silent", 0.03), ("wang_landau", 0.05)]
)
def test_stated_errors_are_the_real_ones(method, tolerance):
    model, truth = zoo.ferromagnet(20, 2.5, 0.15)
    runs = [
        rp.normalize(model, method, seed, tolerance=tolerance, n_chains=128) for seed in range(24)
    ]
    z = np.array([(value - truth) / stderr for value, stderr in runs])
    assert abs(z.mean()) < 3.5 / math.sqrt(len(z))
    assert 1e-3 < stats.chi2.cdf((z**2).sum(), len(z)) < 1 - 1e-3


def test_annealing_both_ways_has_the_error_that_it_states(monkeypatch):
    monkeypatch.setattr(checked, "_MANY", 0)
    monkeypatch.setattr(checked, "refine", None)
    rows = np.kron(np.eye(100), np.r_[np.eye(4), np.ones((1, 4))])  # rates, and any of four
    model = rp.RPCircuit.from_weights(rows, 0.5, np.tile([-0.5, -0.5, -0.5, -0.5, 4], 100))
    truth = 100 * math.log1p(((1 + math.exp(0.5)) ** 4 - 1) * math.exp(-4))
    runs = np.array([rp.normalize(model, seed=seed, tolerance=0.2) for seed in range(16)])
    z = (runs[:, 0] - truth) / runs[:, 1]
    assert 0.08 < runs[:, 1].mean() < 0.25
    assert abs(z.mean()) < 3.5 / math.sqrt(len(z))
    assert 1e-3 < stats.chi2.cdf((z**2).sum(), len(z)) < 1 - 1e-3


@pytest.mark.parametrize(("name", "n"), [("rp", 20), ("synchrony", 12), ("own_energy", 8)])
def test_wang_landau_gives_log_z_and_the_entropy(name, n):
    model = zoo.make(name, n)
    result = wang_landau(model, seed=0, n_chains=256)
    p = zoo.probabilities(model)
    for estimate, truth in zip(result, (zoo.true_log_z(model), stats.entropy(p)), strict=True):
        assert abs(estimate.value - truth) < 3.5 * estimate.stderr < 0.1


@pytest.mark.filterwarnings("error")
def test_wang_landau_on_a_flat_energy():
    assert wang_landau(rp.Pairwise(30), seed=0).entropy.value == pytest.approx(30 * math.log(2))


def test_the_methods_agree_at_fifty_neurons():
    model = rp.RPCircuit(50, 300, seed=0)
    rp.fit(model, rp.data.synthetic(50, 5000), seed=0, progress=False)
    annealed = model.normalizer
    for method in ("wang_landau", "silent"):
        other = rp.normalize(model, method, seed=1)
        assert abs(other.value - annealed.value) < 3.5 * math.hypot(other.stderr, annealed.stderr)


def test_auto_finds_a_mode_that_annealing_misses():
    model, truth = zoo.ferromagnet(30, 7.2, 0.5)
    assert rp.normalize(model, "ais", seed=0).value < truth - 1
    with pytest.warns(UserWarning, match="disagree"):
        value, stderr = rp.normalize(model, seed=0)
    assert abs(value - truth) < 3.5 * stderr


@pytest.mark.filterwarnings("error")
def test_auto_ignores_a_mode_that_holds_no_probability():
    model, truth = zoo.ferromagnet(30, 8.0, 0.5)
    value, stderr = rp.normalize(model, seed=0)
    assert abs(value - truth) < 3.5 * stderr


def test_auto_warns_when_a_second_method_disagrees(monkeypatch):
    model, truth = zoo.ferromagnet(30, 3.0, 0.1)
    monkeypatch.setattr(checked, "refine", lambda *_: (rp.Estimate(truth - 0.2, 0.002), 128, None))
    with pytest.warns(UserWarning, match="Two estimates of log Z disagree"):
        rp.normalize(model, seed=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "silent"}, "too rare"),
        ({"method": "exact"}, "too many"),
        ({"method": "guess"}, "wang_landau"),
        ({"steps": 3}, "no option 'steps'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        rp.normalize(rp.Pairwise(40), **options)


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [0.035, 0.2])
def test_a_loose_tolerance_still_covers_the_truth_and_raises_no_false_alarm(tolerance):
    model, n_seeds = zoo.make("composite", 21), 200
    model.readout.weight.data *= 2
    truth = rp.normalize(model, "exact").value
    rngs = map(np.random.default_rng, range(n_seeds))
    estimates, problems = zip(
        *(checked.cross_check(model, r, tolerance) for r in rngs), strict=True
    )
    values, errors = np.array(estimates).T
    covered = np.mean(np.abs(values - truth) < 1.96 * errors)
    assert abs(covered - 0.95) < 3 * (0.95 * 0.05 / n_seeds) ** 0.5
    assert sum(problem is not None for problem in problems) <= 2


@pytest.mark.parametrize("per_chain", [False, True])
def test_annealing_on_the_kernel_does_the_work_of_single_sweeps(per_chain):
    model, rng = zoo.make("composite"), np.random.default_rng(0)
    logits, fields = rng.normal(size=(128 if per_chain else 1, zoo.N)), rng.normal(size=zoo.N)
    betas = np.linspace(0.2, 0.9, 9)
    at_once, by_steps = (
        ais.silent_chains(model, 128, np.random.default_rng(1), logits) for _ in "ab"
    )
    work = 0
    for before, beta in itertools.pairwise(betas):
        work += (beta - before) * (by_steps.energy() - by_steps.linear(fields))
        by_steps.sweep(1, beta=beta, logits=(beta - 1) * fields)
    assert np.allclose(at_once.anneal(fields, betas), work, atol=1e-4)
