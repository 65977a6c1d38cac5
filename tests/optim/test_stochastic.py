"""What makes the stochastic ascent quick must leave it right."""

import copy

import numpy as np
import pytest
import torch
import zoo

import rp_torch as rp
from rp_torch.contract import read_readout, write_readout
from rp_torch.kernels.factor import Factor
from rp_torch.optim.likelihood import newton, stochastic
from rp_torch.optim.loop import Loop


@pytest.mark.parametrize("triangular", [False, True])
def test_a_factor_is_applied_alike_on_any_number_of_threads(triangular, on_threads):
    rng = np.random.default_rng(0)
    rows, vector = rng.normal(size=(600, 600)), rng.normal(size=600)
    rows = np.tril(rows) if triangular else rows[:500]
    one, three = on_threads(lambda: Factor(rows, triangular=triangular).gram_times(vector))
    np.testing.assert_array_equal(one, three)
    np.testing.assert_allclose(one, rows.T @ rows @ vector, atol=0.01)


def test_a_test_that_ends_early_still_tells_good_fits_from_bad(monkeypatch):
    model = rp.Pairwise(zoo.N)
    data = zoo.exact_sample(zoo.make("pairwise"), 20_000)
    rp.fit(model, data, progress=False)
    best, target = read_readout(model), model.features(data).double().mean(0).numpy()
    features = model.features(zoo.every_pattern(zoo.N)).double().numpy()

    def true_error(shift):
        write_readout(model, best + shift)
        gaps = zoo.probabilities(model) @ features - target
        return np.sqrt(np.mean(gaps**2 / (target * (1 - target) / len(data))))

    monkeypatch.setattr(newton, "MOST_ENUMERATED", 0)
    for shift, good in [(0, True), (2e-3 / true_error(1e-3), False)]:
        assert (true_error(shift) < 0.3) if good else (1.5 < true_error(shift) < 2.5)
        reports = [Loop(model, data, seed=seed, n_chains=256).report() for seed in range(12)]
        assert sum(report.converged == good for report in reports) >= 11


def test_a_fit_that_fails_narrowly_goes_on_from_where_it_is(monkeypatch):
    model, data = rp.Pairwise(zoo.N), zoo.exact_sample(zoo.make("pairwise"), 20_000)
    rp.fit(model, data, l2=1, progress=False)
    best, target = read_readout(model), model.features(data).double().mean(0).numpy()
    features = model.features(zoo.every_pattern(zoo.N)).double().numpy()

    def true_error():
        gaps = zoo.probabilities(model) @ features - target
        return np.sqrt(np.mean(gaps**2 / (target * (1 - target) / len(data))))

    write_readout(model, best + 1e-3)
    biased = best + 1.6e-3 / true_error()
    monkeypatch.setattr(newton, "MOST_ENUMERATED", 0)
    fit = Loop(model, data, seed=0, l2=1).algorithm
    fit.iteration = fit.planned - 1  # the average of the round will be off by 1.6 SD
    fit.total = biased * (fit.length // 2 - 1)
    write_readout(model, biased)
    fit.step()
    assert fit.done
    assert true_error() < 1


def test_steps_shaped_by_the_models_samples_resume_exactly(monkeypatch):
    monkeypatch.setattr(stochastic, "_MANY", 0)
    rng = np.random.default_rng(0)
    data = rng.random((100, 80)) < rng.choice([0.05, 0.6], (100, 1))
    options = {"seed": 0, "n_chains": 64, "max_iterations": 70, "l2": 1e4}
    model = rp.Composite(rp.Independent(80), rp.RPCircuit(80, 100, seed=0))
    first = Loop(model, data, **options)
    for _ in range(33):
        first.step()
    state = first.state_dict()
    assert state["algorithm"]["draws"] is not None
    second = Loop(twin := copy.deepcopy(model), data, resume=state, **options)
    first.run(), second.run()
    assert torch.equal(model.readout.weight, twin.readout.weight)


def test_a_state_of_format_1_keeps_its_schedule_and_its_chains():
    model, data = rp.RPCircuit(25, 50, seed=0), rp.data.synthetic(25, 1000)
    state = Loop(model, data, seed=0, n_chains=128).state_dict()
    assert Loop(model, data, resume=state).algorithm.planned == 300
    del state["algorithm"]["schedule"], state["algorithm"]["draws"]
    algorithm = Loop(model, data, resume=state).algorithm
    assert (algorithm.planned, algorithm.chains.n_all) == (500, 128)
