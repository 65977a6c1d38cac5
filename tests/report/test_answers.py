"""The report's answers: a claim is made where it is true, and not where it is false."""

import html

import numpy as np
import pandas as pd
import pytest

import rp_torch as rp
from rp_torch.background import allowing_forks
from rp_torch.report.answers import _LIMITS, answers
from rp_torch.report.assessment import Assessment
from rp_torch.report.methods import methods
from rp_torch.report.page import write_page

UNITS = ["=a", "<b>", "c", "d", "e", "f"]


def recording(planted):
    """If `planted`, the first two units fire together, and the third follows the speed."""
    rng, size = np.random.default_rng(0), 4000
    speed, x = rng.random(size), rng.random((size, 6)) < 0.15
    if planted:
        x[:, 1] = np.where(rng.random(size) < 0.5, x[:, 0], x[:, 1])
        x[:, 2] = rng.random(size) < 0.4 * speed
    return rp.Raster(x, unit_ids=UNITS).with_covariates(speed=speed)


def fitted(raster):
    train, test = raster.split(seed=0)
    model = rp.Pairwise(6)
    return model, train, test, rp.fit(model, train, seed=0, progress=False)


def test_the_page_opens_with_what_was_planted(tmp_path):
    model, train, test, fit = fitted(raster := recording(planted=True))
    test.patterns[100] = 1
    figures = rp.report.write_report(model, test, tmp_path, train=train, fit=fit, seed=0)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    answer, rest = html.unescape(page).split("How well the model fits")
    assert "1 of 15 pairs are coupled" in answer
    assert "in nats: =a and <b> (+" in answer
    assert "and &lt;b&gt; (+" in page
    assert "1 of 6 neurons encode" in answer
    assert "per spike: c (" in answer
    (place,) = np.flatnonzero(raster.covariates["speed"] == test.covariates["speed"][100])
    assert f"moment is at bin {place:,}." in answer
    assert {"couplings", "encoding", "moment"} <= figures.keys()

    table = pd.read_csv(tmp_path / "tables" / "couplings.csv")
    assert table.unit_a[0] == "'=a"
    np.testing.assert_allclose(table.coupling, -model.readout.weight.detach()[6:], atol=1e-4)
    paragraph = rest.split("<h2>Methods</h2>")[1]
    assert f"fitted to {len(train):,} bins" in paragraph
    assert "Nature 440" in paragraph
    assert "Neal" not in paragraph  # six neurons are enumerated


def test_the_methods_state_the_counts_the_lags_and_the_penalty():
    train, test = recording(planted=True).split(seed=0)
    model = rp.Conditional(None, rp.drives.Linear(6, "speed", lags=range(-3, 2)), counts=True)
    rp.fit(model, train, seed=0, progress=False, l2=7.0)
    text, _ = methods(Assessment(model, test, train, 0), None, [], is_held_out=True)
    for phrase in "Poisson", "speed (at -1 to +3 bins from the spikes)", "strengths: speed 7":
        assert phrase in text


def test_nothing_is_claimed_of_independent_neurons():
    model, train, test, _ = fitted(recording(planted=False))
    sections = answers(Assessment(model, test, train, 0), "all")
    said = [finding.headline for section in sections for finding in section.findings if finding]
    assert said[:3] == [
        "No pair is clearly coupled.",
        "No neuron clearly encodes a covariate.",
        "The population has no clear alternation between states.",
    ]
    assert said[4].startswith("No neuron is clearly")
    assert "cannot be measured" in said[5]


def test_an_unknown_level_is_refused():
    with pytest.raises(ValueError, match="quick"):
        answers(Assessment(*fitted(recording(planted=False))[:3], 0), "most")


def test_the_states_of_a_vast_population_are_skipped(monkeypatch):
    quick = _LIMITS["quick"]._replace(descended=6**2 * 250)  # a small part of the patterns
    monkeypatch.setitem(_LIMITS, "quick", quick)
    model, train, test, _ = fitted(recording(planted=False))
    states = answers(Assessment(model, test, train, 0), "quick")[2]
    assert states.findings[0].headline == "The states were not analysed."


def test_a_second_process_writes_the_same_page(tmp_path, on_threads):
    model, train, test, _ = fitted(recording(planted=True))

    def write():
        with allowing_forks():
            write_page(Assessment(model, test, train, 0), tmp_path, None, None, "quick")
        files = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
        for path in files:
            path.unlink()
        return files

    alone, forked = on_threads(write)
    assert alone == forked
    assert {"couplings.csv", "couplings.png"} <= {path.name for path in forked}
