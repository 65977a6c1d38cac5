import re

import numpy as np
import pytest
from scipy import stats

import rp_torch as rp
from rp_torch.evaluation import compare
from rp_torch.evaluation.explained import independent_model
from rp_torch.report import misses, verdict

NAMES = ["pattern_frequencies", "synchrony", "rates", *(f"correlations_{k}" for k in (2, 3, 4))]


def fit(model, data, **options):
    rp.fit(model, data, seed=0, progress=False, **options)
    return model


def missed(model, test, train=None):
    evaluation = rp.evaluate(model, test, seed=0)
    checks = [misses.check(name, evaluation, train) for name in NAMES]
    return {check.subject: check.text for check in checks if check.missed}


@pytest.fixture(scope="module")
def population():
    return rp.data.synthetic(8, 60_000).split(0.5, seed=0)


@pytest.mark.parametrize(("n", "stay"), [(150, 0), (5000, 0), (5000, 0.99)])
def test_a_model_is_not_charged_with_missing_its_own_samples(population, n, stay):
    model, rng = fit(rp.KPairwise(8), population[0]), np.random.default_rng(0)
    alarms = 0
    for x in np.split(model.sample(10 * n, seed=0).numpy(), 10):
        repeated = np.maximum.accumulate(np.arange(n) * (rng.random(n) >= stay))
        alarms += bool(missed(model, x[repeated]))
    assert alarms <= 1  # ten reports at 2% each give more than this 2% of the time


def test_noise_inherited_from_a_short_training_set_is_excused(population):
    truth = fit(rp.Pairwise(8), population[0])
    train, test = rp.Raster(truth.sample(1000, seed=0)), truth.sample(50_000, seed=1)
    model = fit(rp.Pairwise(8), train, l2=0.5)
    assert missed(model, test)
    assert not missed(model, test, train)


def test_real_misses_are_named(population):
    train, test = population
    found = missed(fit(rp.Independent(8), train), test, train)
    assert "firing rates" not in found
    assert {"pair correlations", "triplet correlations", "single patterns"} <= found.keys()
    silent = np.prod(1 - np.asarray(train).mean(0)), 1 - np.asarray(test).any(1).mean()
    assert "K = 0, {:.1%} against {:.1%}".format(*silent) in found["synchrony"]


def test_a_tail_of_synchrony_is_tested_as_a_whole():
    model, rng = rp.Independent(400), np.random.default_rng(0)
    rp.normalize(model)
    x = rng.random((600, 400)) < rng.normal(0.5, 0.025, (600, 1))
    text = misses.check("synchrony", rp.evaluate(model, x, n_samples=4000, seed=0), None).text
    low, high = map(int, re.search(r"K < (\d+).*K > (\d+)", text).groups())
    assert (low, high) == pytest.approx(stats.binom(400, 0.5).interval(0.95), abs=2)


def test_passing_on_too_little_data_is_not_called_a_match(population):
    train, test = population
    model = fit(rp.KPairwise(8), train)
    outcomes = [
        misses.check("correlations_2", rp.evaluate(model, model.sample(n, seed=0)), None).outcome
        for n in (200, 20_000)
    ]
    assert outcomes == ["too noisy", "within chance"]
    checks = [misses.Check("synchrony", "too noisy", "")]
    assert verdict.judge_misses(model, checks, test, train).mood == "caution"


def test_a_unit_that_changed_is_named(population):
    train, test = population
    x = test.patterns.clone()
    x[::2, 3] = 0
    named = rp.Raster(x, unit_ids=list("abcdefgh"))
    text = missed(fit(rp.KPairwise(8), train), named, train)["firing rates"]
    assert "1 of 8 neurons, most of all for unit d" in text


def test_overfitting_and_testing_on_training_data_are_pointed_out(population):
    def judge(train, test):
        model = fit(rp.RPCircuit(8, 100, seed=0), train, l2=0.01)
        baseline = independent_model(train)
        gain = compare(model, baseline, test)
        return verdict.judge_generalization(rp.evaluate(model, train), baseline, gain, test)

    train, test = population
    assert judge(train, test) is None
    assert "does not carry over" in judge(train[:300], test).headline
    assert "is the training data" in judge(train, train).headline


def test_a_gain_within_its_error_and_a_failed_fit_are_not_praised(population):
    moods = [
        verdict.judge_gain(rp.Pairwise(8), rp.Estimate(gain, 0.1), *population).mood
        for gain in (-0.3, 0.1, 0.3)
    ]
    assert moods == ["bad", "caution", "good"]
    finding = verdict.judge_fit(rp.FitReport(False, 5, 3.0, 9.0, message="Run longer."))
    assert (finding.mood, finding.text) == ("bad", "Run longer.")
