from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rp_torch as rp
from rp_torch.optim.conditional.fit import ConditionalFit
from rp_torch.optim.loop import Loop
from rp_torch.selection import checkpoint, conditional


def test_the_mean_of_models_has_their_mean_logits_and_energy(recording, scramble):
    raster = recording(300, 5)
    design = conditional.ConditionalDesign({"past": None, "side": None}, (1, 2, 4), True, 4, True)
    members = [scramble(design.build(raster, 0)[0], raster, scale) for scale in (0.2, -0.5, 0.4)]
    mean, x = conditional._mean_model(members), raster.patterns
    assert_allclose(mean.logits(raster), sum(m.logits(raster) for m in members) / 3, atol=1e-5)
    assert_allclose(mean.model(x).data, sum(m.model(x).data for m in members) / 3, atol=1e-5)


@pytest.mark.slow
def test_autofit_finds_what_the_past_and_an_angle_do(recording, monkeypatch, tmp_path):
    monkeypatch.setattr(conditional, "MOST_MEMBERS", 2)
    raster, rng = recording(6000, 3), np.random.default_rng(1)
    x, angle = raster.patterns.numpy(), raster.covariates["angle"]
    x[:, 0], x[:, 1] = rng.random(6000) < 0.5, rng.random(6000) < 0.5 + 0.4 * np.cos(angle)
    x[1:, 2] = x[:-1, 0] ^ x[:-1, 1] ^ (rng.random(5999) < 0.1)
    train, test = raster.split(seed=0)
    model = rp.autofit(train, 0, given=["past", "angle"], progress=False)
    assert "hidden" in model.search.chosen
    assert model.drives[1].axes[0].is_periodic
    # The three neurons' entropies are 1, 0.74 and 0.47 bits; a GLM loses 0.5 on the last.
    assert rp.evaluate(model, test).bits_per_pattern > -2.21 - 0.2
    rp.save(model, tmp_path / "model.pt")
    assert rp.decode(rp.load(tmp_path / "model.pt"), test, "angle").estimate.shape == (1500, 1)


def test_a_spent_budget_still_gives_a_model_and_says_so(recording):
    raster = recording(500, 4)
    with pytest.warns(UserWarning, match="time_budget"):
        model = rp.autofit(raster, 0, given="past", time_budget=1e-3, progress=False)
    assert model.search.chosen == "own past"
    assert model.search.candidates[-1].rejected
    assert rp.evaluate(model, raster).bits_per_pattern > -3.1  # 4 × 0.72 bits, and 4 SE


@pytest.mark.slow
def test_an_interrupted_search_goes_on_to_the_same_model(recording, monkeypatch, tmp_path):
    monkeypatch.setattr(conditional, "MOST_MEMBERS", 1)
    monkeypatch.setattr(checkpoint, "_EVERY_SECONDS", 0)
    raster, path, step = recording(1500, 3), tmp_path / "search.pt", ConditionalFit.step
    x, steps = raster.patterns.numpy(), []
    x[:, :2] = np.random.default_rng(1).random((1500, 2)) < 0.5
    x[1:, 2] = x[:-1, 0] ^ x[:-1, 1]

    def search(data, interrupted_at_round=None, **options):
        def counted(fit):
            if fit.adam and fit.adam.progress.rounds == interrupted_at_round:
                raise KeyboardInterrupt
            steps.append(fit)
            return step(fit)

        steps.clear()
        monkeypatch.setattr(ConditionalFit, "step", counted)
        return rp.autofit(data, 0, given=["past", "angle"], progress=False, **options)

    whole, n_steps = search(raster), len(steps)
    with pytest.raises(KeyboardInterrupt):
        search(raster, 2, checkpoint=path)
    n_before, resumed = len(steps), search(raster, checkpoint=path)
    assert "hidden" in resumed.search.chosen
    assert n_before + len(steps) == n_steps
    assert_allclose(resumed.logits(raster), whole.logits(raster), atol=1e-6)

    with pytest.raises(KeyboardInterrupt):  # other angles start afresh
        search(raster.with_covariates(angle=raster.covariates["angle"][::-1]), 0, checkpoint=path)
    assert steps


def test_what_is_given_must_be_in_the_data(recording):
    with pytest.raises(ValueError, match=r"'speed'.*'angle'"):
        rp.autofit(recording(500, 4), given=["past", "speed"])


@pytest.mark.parametrize("n_patterns", [300, 3000, 20_000])
def test_no_candidate_is_fitted_to_a_scored_bin_or_its_past(n_patterns):
    raster = rp.Raster(np.random.default_rng(0).random((n_patterns, 3)) < 0.3)
    design = conditional.ConditionalDesign.simplest(raster, ["past"])
    [(fitted, scored)] = design.splits(raster, 0)
    lags = np.arange(design.edges[-1] + 1)
    assert not fitted[(np.flatnonzero(scored)[:, None] - lags).clip(min=0)].any()
    by_adam = Loop(replace(design, hidden=4).build(raster, 0)[0], raster, seed=0).algorithm
    assert np.array_equal(by_adam.fitted, fitted)
