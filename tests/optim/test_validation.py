"""The prior that cross-validation chooses, and where it is recorded."""

import copy
import dataclasses

import numpy as np
import pytest
import torch
import zoo

import rp_torch as rp
from rp_torch.models.records import Search
from rp_torch.optim.likelihood.prior import default_l2
from rp_torch.optim.likelihood.validation import prior_effects
from rp_torch.optim.loop import Loop

N, QUIET = 10, {"seed": 0, "progress": False}
pytestmark = pytest.mark.filterwarnings("error")


def population(spread, size):
    """A pairwise model of rarely firing neurons, and exact samples from it."""
    truth, rng = rp.Pairwise(N), np.random.default_rng(0)
    weights = np.r_[np.full(N, 3.5), rng.normal(0, spread, N * (N - 1) // 2)]
    truth.readout.weight.data[:] = torch.from_numpy(weights)
    return truth, zoo.every_pattern(N)[rng.choice(2**N, size, p=zoo.probabilities(truth))]


def expected_log_prob(model, truth):
    return zoo.probabilities(truth) @ np.log(zoo.probabilities(model))


@pytest.mark.parametrize(("spread", "side"), [(1.2, -1), (0.0, 1)])
def test_the_prior_follows_the_size_of_the_couplings(spread, side):
    truth, x = population(spread, 5000)
    chosen, fixed = rp.Pairwise(N), rp.Pairwise(N)
    start = default_l2(fixed, rp.Raster(x))
    report = rp.fit(chosen, x, **QUIET)
    assert rp.fit(fixed, x, l2=start, **QUIET).penalties == start
    assert np.sign(report.penalties["pairs"] - start["pairs"]) == side
    assert expected_log_prob(chosen, truth) > expected_log_prob(fixed, truth)
    assert f"Cross-validation chose {report.penalties['pairs']:.3g} on pairs" in str(report)


def test_the_stated_prior_reproduces_the_fit():
    x = population(1.2, 5000)[1]
    report = rp.fit(chosen := rp.Pairwise(N), x, **QUIET)
    rp.fit(again := rp.Pairwise(N), x, l2=report.penalties, **QUIET)
    torch.testing.assert_close(again.readout.weight, chosen.readout.weight, atol=0.02, rtol=0)


def test_estimated_gains_are_those_of_refitting_on_the_true_distribution():
    truth, x = population(1.2, 20_000)
    (loop := Loop(model := rp.Pairwise(N), x, l2=10.0, seed=0)).run()
    effects = prior_effects(loop.algorithm, ["pairs"])
    for factor in (0.4, 2.5):
        rp.fit(other := rp.Pairwise(N), x, l2=10 * factor, **QUIET)
        gain = len(x) * (expected_log_prob(other, truth) - expected_log_prob(model, truth))
        assert effects[factor].gain == pytest.approx(gain, rel=0.35)
        before, after = (m.readout.weight.detach()[N:] for m in (model, other))
        shift = float((after - before).norm() / before.norm())
        assert effects[factor].shift == pytest.approx(shift, rel=0.25)


def test_a_fit_resumes_from_any_step_to_the_same_prior_and_weights():
    x, kept = population(1.2, 5000)[1], []
    whole = Loop(rp.Pairwise(N), x, seed=0)
    whole.run(lambda loop, _: kept.append(copy.deepcopy((loop.model, loop.state_dict()))))
    assert kept[-1][1]["algorithm"]["validation"]["earlier_steps"]
    for model, state in kept:
        (resumed := Loop(model, x, seed=0, resume=state)).run()
        assert resumed.report().penalties == whole.report().penalties
        torch.testing.assert_close(model.readout.weight, whole.model.readout.weight)


def test_the_penalties_stay_with_the_model_until_it_is_reset(tmp_path):
    report = rp.fit(model := rp.Pairwise(N), population(1.2, 2000)[1], **QUIET)
    rp.save(model, tmp_path / "model.pt")
    again = rp.load(tmp_path / "model.pt")
    assert again.penalties == report.penalties != {}
    again.reset_parameters()
    assert again.penalties == {}


def test_a_stored_search_has_only_the_fields_that_every_reader_of_version_2_takes(tmp_path):
    model, report = rp.Pairwise(N), rp.FitReport(True, 1, 0.0, 0.0, penalties={"pairs": 2.0})
    model.search = Search("pairwise", report, (), 0, 0.0, "")
    rp.save(model, tmp_path / "model.pt")
    stored = torch.load(tmp_path / "model.pt")["search"]["fit"]
    assert list(stored) == [field.name for field in dataclasses.fields(report)][:6]
    assert rp.load(tmp_path / "model.pt").search == model.search
