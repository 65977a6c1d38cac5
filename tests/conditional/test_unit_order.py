"""A model takes neurons by name, however the data come and in whatever order."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import rp_torch as rp

IDS = [3, 0, 2, 1]  # whole numbers that are not positions
COUNTS = np.random.default_rng(0).poisson([0.1, 0.4, 0.8, 1.5], (300, 4))
RASTER = rp.Raster(COUNTS, unit_ids=IDS, bin_size=0.05)
REVERSED = RASTER.select(IDS[::-1])


def fitted(energy, counts, data=RASTER):
    model = rp.Conditional(energy, rp.drives.History(4), counts=counts)
    rp.fit(model, data, seed=0, progress=False, l2=10.0, max_iterations=2)
    return model


pytestmark = pytest.mark.filterwarnings("ignore:The fit was still")


@pytest.mark.parametrize("counts", [False, True])
@pytest.mark.parametrize("make", [lambda: None, lambda: rp.Pairwise(4)])
def test_a_bins_distribution_scores_units_by_name(make, counts):
    model = fitted(make(), counts)
    frame = pd.DataFrame(REVERSED.counts if counts else REVERSED.patterns, columns=list("1203"))
    for value in REVERSED, frame:
        assert_close(model.given(REVERSED).log_prob(value).detach(), model.log_prob(RASTER))


def test_an_energy_keeps_its_units_under_drives():
    energy = rp.Independent(4)
    rp.fit(energy, RASTER, seed=0, progress=False)
    model = rp.Conditional(energy, rp.drives.History(4))
    assert_close(model.log_prob(REVERSED), energy.log_prob(RASTER))
    assert fitted(energy, False, REVERSED).unit_ids == tuple(IDS)


def test_a_model_of_counts_takes_a_bare_array_of_them():
    model = fitted(None, True)
    assert_close(fitted(None, True, COUNTS).log_prob(torch.tensor(COUNTS)), model.log_prob(RASTER))
    assert_close(rp.predict(model, COUNTS, [0]), rp.predict(model, RASTER, [3]))
    assert rp.autofit(COUNTS[:50], counts=True, seed=0, progress=False).counts
    for other in RASTER.rebin(factor=2), rp.Raster(COUNTS, unit_ids=list("abcd")):
        with pytest.raises(ValueError, match=r"pass raster\.counts"):
            rp.evaluate(model, other)


def test_couplings_and_predictions_name_neurons_alike():
    model = rp.Pairwise(4)
    rp.fit(model, RASTER, seed=0, progress=False)
    assert rp.analysis.couplings(model, REVERSED, neurons=[0, 3]).unit_ids == (0, 3)
    assert rp.analysis.couplings(model, REVERSED, neurons=slice(2)).unit_ids == (1, 2)
    wider = rp.Raster(np.c_[COUNTS, COUNTS[:, 0]], unit_ids=[*IDS, 9])
    with pytest.raises(ValueError, match=r"among the model's.*9"):
        rp.predict(model, wider, slice(None))
