"""The figures of couplings, attribution, information and heat capacity."""

import io

import numpy as np
import zoo

import rp_torch as rp
from rp_torch import analysis, report
from rp_torch.report.style import make_figure


def test_the_figures_show_the_results_and_take_names_as_text():
    model, names = zoo.make("pairwise", 5), [rf"$\bad{k}$" for k in range(5)]
    raster = rp.Raster(model.sample(3000, seed=0), unit_ids=names)
    couplings, surprise = analysis.couplings(model, raster), analysis.attribution(model, raster)
    share, heat = analysis.information(model, raster), analysis.heat_capacity(model)
    figure, axes = make_figure(1, 5)
    report.plot_couplings(axes[0], couplings)
    report.plot_attribution(axes[1], surprise, names, around=0)
    report.plot_information(axes[2], {names[0]: share})
    report.plot_heat_capacity(axes[3], heat, label=names[0])
    wrong = analysis.surprise_by_neuron(zoo.make("independent", 5), raster)
    report.plot_surprise_by_neuron(axes[4], wrong)
    figure.savefig(io.BytesIO())

    hidden = np.ma.getmaskarray(axes[0].images[0].get_array())
    assert np.array_equal(hidden, np.triu(couplings.q_values > 0.05))
    assert np.array_equal(axes[1].images[0].get_array(), surprise[:50].T)
    assert axes[2].patches[0].get_height() == share.value
    assert np.array_equal(axes[3].lines[0].get_ydata(), heat["heat_capacity"])
    assert axes[4].texts[0].get_text() == names[wrong["excess"].idxmax()].replace("$", r"\$")
