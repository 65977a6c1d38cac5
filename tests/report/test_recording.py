import io

import numpy as np
import pytest
from lab import activity
from numpy.testing import assert_allclose, assert_array_equal

import rp_torch as rp
from rp_torch.report.recording import plot_recording


def test_the_parts_are_put_back_in_their_places():
    active = activity()
    raster = rp.Raster(active, bin_size=0.02, trials=np.arange(400) // 50)
    whole, rates, close_up, trials = plot_recording(*raster.split(seed=0)).axes
    assert_array_equal(whole.images[0].get_array(), active.T)
    assert_allclose(rates.lines[0].get_xdata(), active.mean(axis=0) / 0.02)
    assert_array_equal(close_up.images[0].get_array(), active[:250].T)
    assert_array_equal(trials.images[0].get_array(), active.sum(axis=1).reshape(8, 50))


@pytest.mark.parametrize(
    "raster",
    [
        rp.Raster([[0]]),
        rp.Raster(activity(3, 400), times=[0, 1, 9], bin_size=1.0),
        rp.Raster(
            activity(5, 2), unit_ids=["$a^$", "b"], trials=list("abbbc"), labels=list("$$$$^")
        ),
    ],
)
def test_odd_rasters_are_drawn(raster):
    figure = plot_recording(raster)
    figure.savefig(io.BytesIO())
    assert f"{raster.n_neurons} neuron" in figure.axes[0].get_title("left")


def test_covariates_are_drawn_with_their_stray_values():
    x = np.sin(np.arange(5000) / 100)
    x[1234] = -999
    raster = rp.data.synthetic(4, 5000).with_covariates(x=x, side=["L", "R"] * 2500, missing=[])
    panels = {axes.get_ylabel(): axes for axes in plot_recording(*raster.split(seed=0)).axes}
    bins, values = panels["x"].lines[0].get_data()
    assert values.min() == -999
    assert abs(bins[values.argmin()] - 1234) < 8
    assert [label.get_text() for label in panels["side"].get_yticklabels()] == ["L", "R"]
