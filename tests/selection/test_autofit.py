import dataclasses
import json
import math
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import rp_torch as rp
from rp_torch.models import Estimate
from rp_torch.optim import loop
from rp_torch.optim.em.ensemble import MixtureFit
from rp_torch.selection import budget, composite, families
from rp_torch.selection.families import INDEPENDENT, SMALL_MIXTURE, MaxEntDesign, MixtureDesign
from rp_torch.selection.validation import Selection


def clustered(n_neurons, n_patterns):
    truth = rp.Mixture(n_neurons, 4, seed=1)
    truth.log_odds.data = 2 * truth.log_odds.data + 2
    rp.normalize(truth)
    return truth, truth.sample(n_patterns, seed=0)


def only(monkeypatch, *designs):
    """Have autofit try just these, after independent neurons."""
    designs = (INDEPENDENT, *designs)
    monkeypatch.setattr(families, "explore", lambda search: list(map(search.score, designs)))


@pytest.fixture
def clock(monkeypatch):
    """Time stands still, but for a second in each step of a mixture's fit."""
    seconds, step = [0.0], MixtureFit.step

    def slow_step(self):
        seconds[0] += 1
        return step(self)

    monkeypatch.setattr(MixtureFit, "step", slow_step)
    for module in (budget, loop):
        monkeypatch.setattr(module, "now", lambda: seconds[0])
    return seconds


@pytest.mark.slow
def test_clustered_data_gets_a_mixture_close_to_the_truth(tmp_path):
    truth, data = clustered(12, 20_000)
    names = [f"u{i}" for i in range(12)]
    model = rp.autofit(rp.Raster(data, unit_ids=names, bin_size=0.01), seed=0, progress=False)
    search = model.search
    assert isinstance(model, rp.Mixture)
    assert rp.evaluation.compare(truth, model, truth.sample(20_000, seed=1)).value < 0.02
    assert (list(model.unit_ids), model.bin_size) == (names, 0.01)
    assert search.fit.converged
    assert search.n_validation_patterns == pytest.approx(4000, abs=10)
    best = max((c for c in search.candidates if not c.rejected), key=lambda c: c.bits_per_pattern)
    assert f"Chose {best.name} and refitted it to all 20,000" in str(search)
    assert json.loads(json.dumps(search.to_dict()))["candidates"][0]["name"] == "independent"
    assert pickle.loads(pickle.dumps(model)).search == search
    assert search.from_dict(search.to_dict()).to_dict() == search.to_dict()
    rp.save(model, tmp_path / "model.pt")
    assert torch.equal(rp.load(tmp_path / "model.pt").log_prob(data[:9]), model.log_prob(data[:9]))


@pytest.mark.slow
def test_pairwise_data_gets_pairs_refitted_to_all_of_it(monkeypatch):
    rng = np.random.default_rng(0)
    halves = rng.random((3000, 8)) < 0.5
    data = np.c_[halves, halves ^ (rng.random(halves.shape) < 0.1)]
    only(monkeypatch, MixtureDesign(16), MaxEntDesign("kpairwise"))
    model = rp.autofit(data, seed=0, progress=False)
    rp.fit(direct := rp.KPairwise(16), data, l2=model.penalties, seed=0, progress=False)
    torch.testing.assert_close(model.log_prob(data), direct.log_prob(data))


def test_scores_come_from_patterns_that_were_not_fitted(monkeypatch):
    data = np.random.default_rng(0).random((10, 40)) < 0.3
    raster = rp.Raster(np.tile(data, (20, 1)), trials=np.tile(np.arange(10), 20))
    only(monkeypatch)
    model = rp.autofit(raster, seed=0, progress=False)
    assert model.search.n_validation_patterns == 200
    # A neuron that fires in one trial only is a great surprise when that trial is held out.
    held_out = model.search.candidates[0].bits_per_pattern
    assert held_out < rp.evaluate(model, raster).bits_per_pattern - 10


@pytest.mark.parametrize("step", [5, 38])
def test_with_overlapping_trials_no_validation_bin_is_also_a_training_bin(monkeypatch, step):
    """On noise, a large mixture beats independent neurons only if it has seen the scored bins."""
    trials = np.repeat(np.arange(40), 40)
    ticks = trials * step + np.tile(np.arange(40), 40)
    noise = np.random.default_rng(0).random((ticks.max() + 1, 40)) < 0.3
    raster = rp.Raster(noise[ticks], trials=trials, times=ticks * 0.02, bin_size=0.02)
    for fitted, scored in families.splits(raster, 0):
        assert not set(ticks[fitted]) & set(ticks[scored])
    only(monkeypatch, MixtureDesign(256))
    monkeypatch.setattr(families, "_MOST_COMPONENTS", 256)
    independent, mixture = rp.autofit(raster, 0, progress=False).search.candidates
    assert mixture.bits_per_pattern < independent.bits_per_pattern + 3 * independent.stderr


def test_a_seed_fixes_the_result_and_global_generators_stay_put(monkeypatch):
    only(monkeypatch, MixtureDesign(16))
    data, before = clustered(8, 300)[1], torch.get_rng_state()
    first, second = (rp.autofit(data, seed=3, progress=False) for _ in range(2))
    assert torch.equal(first.log_odds, second.log_odds)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("n_patterns", [1, 30])
def test_too_few_patterns_fall_back_and_say_so(n_patterns):
    truth, data = clustered(20, n_patterns)
    with pytest.warns(UserWarning, match="too few to validate"):
        model = rp.autofit(data, seed=0, progress=False)
    assert "strongly regularized" in str(model.search)
    assert rp.evaluate(model, truth.sample(1000, seed=1)).bits_per_pattern > -20


@pytest.mark.parametrize(("budget", "family"), [(0.5, rp.Independent), (90, rp.Mixture)])
def test_a_spent_budget_returns_the_best_so_far(monkeypatch, clock, budget, family):
    only(monkeypatch, *[MixtureDesign(size, 4) for size in range(16, 28)])
    with pytest.warns(UserWarning, match="time budget ended the search"):
        model = rp.autofit(clustered(12, 20_000)[1], seed=0, time_budget=budget, progress=False)
    assert isinstance(model, family)
    assert "refitted it to all" in model.search.message
    assert "time budget" in model.search.candidates[-1].rejected
    assert model.search.seconds == clock[0] <= budget + 1


def test_a_budget_that_a_small_mixture_just_fits_in_returns_it(clock):
    data = clustered(12, 2000)[1]
    rp.fit(direct := SMALL_MIXTURE.build(rp.Raster(data), 0)[0], data, seed=0, progress=False)
    with pytest.warns(UserWarning, match="time budget ended the search"):
        model = rp.autofit(data, seed=0, time_budget=clock[0] + 0.01, progress=False)
    assert torch.equal(model.log_prob(data), direct.log_prob(data))


def test_a_mixture_goes_on_from_its_validation_as_if_it_were_fitted_in_one_go(monkeypatch):
    only(monkeypatch, MixtureDesign(16, 4))
    data = clustered(12, 1000)[1]
    model = rp.autofit(data, seed=0, progress=False)
    rp.fit(direct := rp.Mixture(12, 16, n_members=32), data, seed=0, progress=False)
    assert torch.equal(model.log_prob(data), direct.log_prob(data))


def test_a_mixture_scores_each_held_out_pattern_in_its_place():
    data = clustered(12, 30_000)[1]
    tuning = loop.Loop(rp.Mixture(12, 16), data, seed=0)
    tuning.run(until=lambda _: tuning.algorithm.tuned)
    fit = tuning.algorithm
    held = families.mixture_folds(rp.Raster(data), 0).of % 5 == 0
    rp.normalize(tuning.model)
    np.testing.assert_allclose(
        fit.held_out[held], tuning.model.log_prob(data[held]).detach(), atol=1e-3
    )
    assert np.isnan(fit.held_out[~held]).all()


@pytest.mark.slow
def test_an_interrupted_search_goes_on_to_the_same_model(monkeypatch, tmp_path):
    designs = MixtureDesign(16, 4), MaxEntDesign("kpairwise"), MixtureDesign(4, 4)
    data, path, tried, attempt = (
        clustered(8, 600)[1],
        tmp_path / "search.pt",
        [],
        Selection._try,
    )
    only(monkeypatch, *designs)
    whole = rp.autofit(data, seed=5, progress=False)

    def interrupted_once(self, design, share):
        tried.append(design)
        if len(tried) == 4:
            raise KeyboardInterrupt
        return attempt(self, design, share)

    monkeypatch.setattr(Selection, "_try", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        rp.autofit(data, seed=5, checkpoint=path, progress=False)
    resumed = rp.autofit(data, checkpoint=path, progress=False)
    assert tried[4:] == [designs[-1]]
    assert torch.equal(resumed.log_prob(data), whole.log_prob(data))
    rp.autofit(data[1:], seed=5, checkpoint=path, progress=False)
    assert len(tried) == 9  # other data start afresh


def test_a_file_that_is_no_checkpoint_is_left_alone(tmp_path):
    (path := tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="not a checkpoint of autofit"):
        rp.autofit(np.zeros((200, 3), bool), checkpoint=path)
    assert path.read_text() == "mine"


@pytest.mark.parametrize(("lead", "family"), [(0.01, "mixture"), (0.5, "kpairwise")])
def test_a_mixture_yields_only_to_a_lead_beyond_the_error(monkeypatch, lead, family):
    noise = np.random.default_rng(0).normal(size=400)

    def outcome(self, design, share):
        gain = {"independent": -1, "mixture": 0}.get(design.family, lead + noise - noise.mean())
        return self.outcome_of(design, np.zeros(400) + gain)

    monkeypatch.setattr(Selection, "_try", outcome)
    only(monkeypatch, MixtureDesign(4), MaxEntDesign("kpairwise"))
    assert rp.autofit(clustered(3, 400)[1], 0, progress=False).search.chosen.startswith(family)


def test_a_clear_winner_is_fitted_to_one_fifth_and_scored_like_the_others(monkeypatch):
    rng = np.random.default_rng(0)
    halves = rng.random((2000, 12)) < 0.5
    data = np.c_[halves, halves ^ (rng.random(halves.shape) < 0.1)]
    fits, train = [], Selection.train
    monkeypatch.setattr(Selection, "train", lambda *a, **k: fits.append(a[1]) or train(*a, **k))
    only(monkeypatch, MaxEntDesign("kpairwise"))
    pairs = rp.autofit(data, seed=0, progress=False).search.candidates[1]
    assert (fits.count(INDEPENDENT), fits.count(MaxEntDesign("kpairwise"))) == (5, 1 + 1)
    entropy = 12 * (1 - 0.1 * math.log2(0.1) - 0.9 * math.log2(0.9))
    assert abs(pairs.bits_per_pattern + entropy) < 0.2 + 3 * pairs.stderr


def test_a_failed_refit_returns_the_validated_model(monkeypatch, clock):
    def explore_slowly(search):
        search.score(INDEPENDENT)
        search.score(MixtureDesign(16))
        clock[0] += 1000

    monkeypatch.setattr(families, "explore", explore_slowly)
    truth, data = clustered(12, 20_000)
    with pytest.warns(UserWarning, match="without the validation patterns"):
        model = rp.autofit(data, seed=0, progress=False)
    assert rp.evaluation.compare(truth, model, data).value < 0.05


def test_an_unconverged_candidate_is_never_chosen(monkeypatch):
    report = loop.Loop.report

    def unconverged(self):
        return dataclasses.replace(report(self), converged=isinstance(self.model, rp.Independent))

    monkeypatch.setattr(loop.Loop, "report", unconverged)
    only(monkeypatch, MaxEntDesign("kpairwise"))
    model = rp.autofit(clustered(12, 1000)[1], seed=0, progress=False)
    assert isinstance(model, rp.Independent)
    assert "did not converge" in model.search.candidates[1].rejected


def test_a_candidate_whose_normalizers_disagree_is_never_chosen(monkeypatch):
    check = budget.cross_check

    def disagree(model, *args):
        if isinstance(model, rp.KPairwise):
            return Estimate(-100, 0.001), "Two estimates of log Z disagree. Try this."
        return check(model, *args)

    monkeypatch.setattr(budget, "cross_check", disagree)
    only(monkeypatch, MaxEntDesign("kpairwise"))
    model = rp.autofit(clustered(22, 20_000)[1], seed=0, progress=False)
    assert isinstance(model, rp.Independent)
    assert model.search.candidates[1].rejected == "Two estimates of log Z disagree."


@pytest.mark.parametrize("peak", [1 / 16, 1, 16])
@pytest.mark.parametrize("level", [-15.0, -5.0])
def test_exploring_finds_the_best_strength_and_leaves_hopeless_families(peak, level):
    tried = {}

    def score(design, share=None):
        tried[design] = {
            "independent": -20,
            "mixture": -10 - abs(math.log(design.size or 1) - 4),
        }.get(design.family, level - 0.1 * abs(math.log(getattr(design, "strength", 1) / peak)))
        tried[design] += design.family == "composite"
        return tried[design]

    families.explore(SimpleNamespace(raster=rp.Raster(np.zeros((5000, 30), bool)), score=score))
    sizes = {design.size for design in tried if getattr(design, "n_members", 1) > 1}
    assert sizes == {16, 64, 256, 1024}
    if level < -10:
        assert sum(design.family not in ("independent", "mixture") for design in tried) == 1
    else:
        assert max(tried, key=tried.get).strength == peak
        assert {"kpairwise", "rp", "composite"} < {design.family for design in tried}


@pytest.mark.parametrize("budget", [0, -1, math.nan, "long", None])
def test_a_bad_budget_is_refused(budget):
    with pytest.raises(ValueError, match="time_budget"):
        rp.autofit(np.zeros((200, 3), bool), time_budget=budget)


@pytest.mark.parametrize(
    ("n", "options", "groups"),
    [
        (6, {}, {"rates": 6, "pairs": 15, "synchrony": 7, "projections": 2000}),
        (401, {"n_projections": 0}, {"rates": 401, "synchrony": 402}),
        (6, {"rates": False, "synchrony": False}, {"projections": 2000}),
    ],
)
def test_the_composite_has_the_groups_asked_for(n, options, groups):
    assert dict(g[:2] for g in composite(n, seed=0, **options).feature_groups()) == groups


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rates": False, "pairs": True}, "need rates"),
        ({"synchrony": "no"}, "true or false"),
        ({"rates": False, "synchrony": False, "n_projections": 0}, "no features"),
    ],
)
def test_an_impossible_composite_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        composite(6, **options)


def test_designs_that_would_overrun_as_the_last_did_leave_time_for_the_refit(monkeypatch, clock):
    def slow(self, search, deadline):
        clock[0] += 900
        raise budget.OutOfTimeError

    only(monkeypatch, *[MixtureDesign(size) for size in (2, 3, 4)])
    monkeypatch.setattr(MixtureDesign, "validate", slow)
    with pytest.warns(UserWarning, match="time budget ended the search"):
        model = rp.autofit(clustered(4, 400)[1], seed=0, time_budget=1000, progress=False)
    assert model.search.seconds < 1000
