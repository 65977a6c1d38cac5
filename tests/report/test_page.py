import base64
import re
from html.parser import HTMLParser

import numpy as np
import pytest

import rp_torch as rp
from rp_torch.report import figures, write_report

HOSTILE = '<script>alert("$x^{$")</script>'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def fitted():
    x = rp.data.synthetic(8, 8000).patterns
    raster = rp.Raster(
        x,
        unit_ids=[HOSTILE + str(i) for i in range(8)],
        bin_size=0.02,
        trials=np.arange(8000) // 100,
        labels=["<i>left</i>"] * 8000,
    )
    train, test = raster.split(0.5, seed=0)
    model = rp.KPairwise(8)
    return model, train, test, rp.fit(model, train, seed=0, progress=False)


def test_the_page_is_self_contained_and_names_stay_text(fitted, tmp_path, monkeypatch):
    model, train, test, fit = fitted
    monkeypatch.setattr(model, "search", "<u>chosen</u>", raising=False)
    monkeypatch.setattr(model, "penalties", {"pairs": 12.5}, raising=False)
    settings = {"dataset": {"path": "<b>{{ 7 * 7 }}.mat"}}
    path = tmp_path / "new" / "page.html"
    drawn = write_report(model, test, path, train=train, fit=fit, settings=settings, seed=0)

    page = Page(path)
    assert len(drawn) == 14
    assert next(iter(drawn)) == "recording"
    tables = [f"tables/{file.name}" for file in (path.parent / "tables").iterdir()]
    pngs = [(path.parent / "figures" / f"{name}.png").read_bytes() for name in drawn]
    images = ["data:image/png;base64," + base64.b64encode(png).decode() for png in pngs]
    assert sorted(page.links) == sorted(images + tables)
    for figure in drawn.values():
        assert figure.axes[0].get_xlabel()
        assert figure.axes[0].get_ylabel()
    assert not page.tags & {"script", "i", "u", "link"}
    score = f"{-rp.evaluate(model, test).bits_per_pattern:.3f}"
    for text in (HOSTILE, "<i>left</i>", "<u>chosen</u>", "dataset.path", "<b>{{ 7 * 7 }}.mat"):
        assert text in page.text
    for text in ("The fit converged", "better than independent", score, f"numpy {np.__version__}"):
        assert text in page.text
    assert "pairs 12.5" in page.text
    assert "leave out many spikes" not in page.text
    most = re.search(r'Surprise bits">([^<]*)', path.read_text(encoding="utf-8"))[1]
    assert float(most) == pytest.approx(model.surprise(test).max().item() / np.log(2), abs=0.006)


@pytest.mark.parametrize("n", [1, 40])
def test_little_data_gives_notes_and_no_nan(fitted, tmp_path, n):
    model, _, test, _ = fitted
    assert list(write_report(model, test[:n], tmp_path)) == ["recording", "readout"]
    text = Page(tmp_path / "report.html").text
    assert "at least 100 test patterns" in text
    assert "could not be tested" in text
    assert not re.search(r"\b(nan|inf)\b", text)


def test_silent_data_and_a_model_with_only_a_forward(tmp_path):
    class Field(rp.EnergyModel):
        def forward(self, x):
            return x.sum(-1)

    model = Field(2)
    rp.normalize(model)
    drawn = write_report(model, np.zeros((300, 2), int), tmp_path)
    text = Page(tmp_path / "report.html").text
    assert "rates" in drawn
    assert "readout" not in drawn
    for words in ("worse than independent", "at least 3 neurons", "fire too rarely"):
        assert words in text
    assert not re.search(r"\b(nan|inf)\b", text)


def test_the_page_says_how_many_spikes_the_patterns_lack(tmp_path):
    rp.normalize(model := rp.Independent(2))
    raster = rp.Raster([[4, 0], [0, 1]] * 60, bin_size=0.5, unit_ids=["fast", "slow"])
    drawn = write_report(model, raster, tmp_path)
    text = Page(tmp_path / "report.html").text
    assert "how often: 60% of spikes lost to 0/1 coding (75% for unit fast)" in text
    assert "mean rate 2.5 Hz" in text
    assert "Hz" not in drawn["rates"].axes[0].get_xlabel()


def test_a_figure_that_fails_leaves_a_note_and_the_rest(fitted, tmp_path, monkeypatch):
    model, _, test, _ = fitted
    monkeypatch.setattr(figures, "plot_correlations", lambda *_, **__: 1 / 0)
    with pytest.warns(UserWarning, match="could not be drawn"):
        drawn = write_report(model, test, tmp_path)
    assert len(drawn) == 11
    assert "ZeroDivisionError" in Page(tmp_path / "report.html").text
