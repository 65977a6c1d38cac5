import io

import numpy as np
import pytest

import rp_torch as rp
from rp_torch import report
from rp_torch.report.figures import share_in_funnel
from rp_torch.report.style import MODEL_COLOURS, make_figure


@pytest.fixture
def axes():
    return make_figure()[1][0]


@pytest.fixture(scope="module")
def model():
    model = rp.Pairwise(10)
    rp.fit(model, rp.data.synthetic(10, 5000), progress=False)
    return model


def test_rates_are_drawn_in_hertz(axes, model):
    data = rp.data.synthetic(10, 1000)
    report.plot_rates(axes, rp.evaluate(model, data))
    drawn = axes.collections[-1].get_offsets()[:, 0].data
    assert drawn == pytest.approx(np.asarray(data).mean(0) / 0.02)
    assert "Hz" in axes.get_xlabel()


def test_a_models_own_patterns_fill_the_funnel(model):
    evaluation = rp.evaluate(model, model.sample(50_000, seed=0))
    assert share_in_funnel(evaluation.pattern_frequencies()) > 0.97


def test_a_comparison_is_sorted_keeps_colours_and_survives_odd_rows(axes):
    rows = [
        {"label": "$\\bad{$", "model": "pairwise", "test_bits_per_pattern": -3, "converged": False},
        {"label": "failed", "model": "rp", "test_bits_per_pattern": None},
        {"label": "best", "model": "rp", "test_bits_per_pattern": -2.0, "test_bits_stderr": 0.1},
        {"label": "_mine", "model": "mine", "test_bits_per_pattern": -4.0},
    ]
    report.plot_comparison(axes, [row | {"independent_bits_per_pattern": -5} for row in rows])
    axes.figure.savefig(io.BytesIO())
    labels = [label.get_text() for label in axes.get_yticklabels()]
    assert labels == ["best", "\\$\\bad{\\$", "_mine", "failed"]
    best, second, _ = (bars[0] for bars in axes.containers)
    assert (best.get_xdata()[0], best.get_color()) == (-2, MODEL_COLOURS["rp"])
    assert second.get_markerfacecolor() == "white"


def test_an_empty_comparison_is_a_note(axes):
    report.plot_comparison(axes, [])
    assert "No run" in axes.texts[0].get_text()
