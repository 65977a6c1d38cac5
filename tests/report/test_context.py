"""The page of a conditional model, and the bits that it divides among the parts."""

import numpy as np
import pytest
from scipy.special import entr, expit

import rp_torch as rp
from rp_torch.report.context import judge_interactions
from rp_torch.report.context_figures import plot_explained, plot_tuning


def entropy(p):
    return (entr(p) + entr(1 - p)) / np.log(2)


def fitted(raster, energy, *drives):
    train, test = raster.split(0.5, seed=0)
    model = rp.Conditional(energy, *drives)
    return model, train, test, rp.fit(model, train, seed=0, progress=False)


@pytest.mark.slow
def test_each_part_gets_the_bits_that_were_planted_in_it():
    """One neuron is rare, one follows a cue, one its own past, and two follow each other."""
    rng, n = np.random.default_rng(0), 12_000
    cue, coin = rng.integers(2, size=(2, n))
    flips = rng.random((4, n)) < np.array([[0.1], [0.2], [0.3], [0.15]])
    x = np.c_[flips[0], cue ^ flips[1], np.cumsum(flips[2]) % 2, coin, coin ^ flips[3]]
    drives = rp.drives.History(5, (1,)), rp.drives.Tuning(5, "cue")
    model, train, test, _ = fitted(rp.Raster(x).with_covariates(cue=cue), rp.Pairwise(5), *drives)
    before = model.log_prob(test)
    bits = rp.evaluation.explained_bits(model, train, test)
    planted = {
        "rates": 5 * entropy(0.42) - 4 - entropy(0.1),
        "covariates": 1 - entropy(0.2),
        "past": 1 - entropy(0.3),
        "interactions": 1 - entropy(0.15),
        "covariates_beyond_past": 1 - entropy(0.2),
    }
    assert list(bits) == list(planted)
    for name, (value, stderr) in bits.items():
        assert abs(value - planted[name]) < 4 * stderr < 0.08, name
    assert model.log_prob(test).equal(before)


@pytest.mark.slow
def test_the_page_shows_every_kind_of_covariate_and_keeps_names_as_text(tmp_path):
    rng = np.random.default_rng(0)
    place = np.abs(np.cumsum(rng.normal(0, 0.05, (3000, 2)), axis=0) % 2 - 1)
    cue = np.repeat(rng.integers(2, size=100), 30)
    logits = -2 + 2 * place @ rng.normal(size=(2, 7)) + np.outer(cue, rng.normal(size=7))
    named = {"place": place, "<b>$cue/$": np.array(["$a^$", "b"])[cue]}
    raster = rp.Raster(rng.random(logits.shape) < expit(logits)).with_covariates(**named)
    drives = [rp.drives.Tuning(7, name) for name in named]
    model, train, test, fit = fitted(raster, None, *drives, rp.drives.History(7, coupled=False))

    figures = rp.report.write_report(model, test, tmp_path, train=train, fit=fit, seed=0)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert figures.keys() >= {"explained", "tuning", "tuning_2", "decoded", "decoded_2", "history"}
    assert "could not be drawn" not in page
    assert "&lt;b&gt;$cue" in page
    assert "<b>$cue" not in page
    bits = rp.evaluation.explained_bits(model, train, test)
    widths = [bar.get_width() for bar in figures["explained"].axes[0].patches]
    assert widths == pytest.approx([part.value for part in bits.values()])


def test_without_training_data_the_page_says_what_it_lacks(tmp_path):
    model, _, test, _ = fitted(rp.data.synthetic(3, 400), None, rp.drives.History(3))
    figures = rp.report.write_report(model, test, tmp_path, seed=0)
    assert "history" in figures
    assert "explained" not in figures
    assert "Pass train= to have them divided" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(("source", "mood"), [("response", "caution"), ("noise", "good")])
def test_shuffled_trials_tell_noise_correlations_from_a_missed_response(source, mood):
    """All neurons share a gain. It repeats in each trial, too fast for four splines, or not."""
    rng, n, bins, trials = np.random.default_rng(0), 5, 100, 60
    is_high = rng.random((1 if source == "response" else trials, bins, 1)) < 0.2
    x = rng.random((trials, bins, n)) < np.where(is_high, 0.6, 0.05)
    raster = rp.Raster(x.reshape(-1, n), trials=np.repeat(range(trials), bins))
    raster = raster.with_covariates(time=np.tile(0.02 * np.arange(bins), trials))
    model, train, test, _ = fitted(raster, rp.Pairwise(n), rp.drives.Tuning(n, "time", n_basis=4))
    before = model.log_prob(test)
    bits = rp.evaluation.explained_bits(model, train, test)
    added, control = bits["interactions"], bits["interactions_shuffled"]
    assert added.value > 8 * added.stderr
    expected = added.value if source == "response" else 0
    assert abs(control.value - expected) < 3 * np.hypot(added.stderr, control.stderr)
    assert judge_interactions(bits).mood == mood
    bars = plot_explained(bits).axes[0].patches
    assert (bars[-1].get_x(), bars[-1].get_width()) == pytest.approx((bars[-2].get_x(), control[0]))
    assert model.log_prob(test).equal(before)


@pytest.mark.parametrize("dimensions", [1, 2])
def test_places_that_were_never_visited_are_blank_and_hold_no_peak(dimensions):
    """Rates rise towards the middle, which the animal avoids."""
    rng = np.random.default_rng(0)
    turn, radius = np.cumsum(rng.normal(0, 0.2, 2000)), rng.uniform(0.6, 1, 2000)
    place = np.c_[np.cos(turn), np.sin(turn)] if dimensions == 2 else np.sign(np.c_[np.cos(turn)])
    x = rng.random((2000, 2)) < expit(-8 * (radius[:, None] - 0.6))
    raster = rp.Raster(x).with_covariates(place=place * radius[:, None])
    model, train, test, _ = fitted(raster, None, rp.drives.Tuning(2, "place", n_basis=8))
    for axes in plot_tuning(model, "place", train, test).axes:
        if dimensions == 1:
            assert 0.55 < np.nanmin(np.abs(axes.lines[-1].get_xdata())) < 0.65
            continue
        image, shown = axes.images[0], axes.images[0].get_array()
        up, across = (np.linspace(-1, 1, size) for size in shown.shape)
        radii = np.hypot(up[:, None], across)[~shown.mask]
        assert 0.5 < radii.min() < 0.9 < radii.max() < 1.1
        assert image.get_clim() == (0, shown.max())
