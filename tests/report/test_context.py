"""The page of a conditional model, and the bits that it divides among the parts."""

import numpy as np
import pytest
from scipy.special import entr, expit

import rp_torch as rp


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
