"""A model warns of a covariate in another unit than it was fitted to."""

import numpy as np
import pytest

import rp_torch as rp

pytestmark = pytest.mark.filterwarnings("error::rp_torch.errors.ResultWarning")

RASTER = rp.Raster(np.random.default_rng(0).random((2000, 3)) < 0.2)
WAVE = np.sin(np.arange(2000) / 40)


@pytest.mark.parametrize(
    ("drive", "values", "factor"),
    [
        (rp.drives.Tuning(3, "x", period=2 * np.pi), 3 * WAVE, 180 / np.pi),
        (rp.drives.Tuning(3, "x", period=2 * np.pi), 0.7 + 0.7 * WAVE, 180 / np.pi),
        (rp.drives.Tuning(3, "x", period=360), 180 * WAVE, np.pi / 180),
        (rp.drives.Tuning(3, "x"), 50 + 50 * WAVE, 0.01),
        (rp.drives.Tuning(3, "x"), np.c_[WAVE, np.roll(WAVE, 60)], 0.1),
        (rp.drives.Linear(3, "x"), 50 + 40 * WAVE, 0.01),
        (rp.drives.Linear(3, "x"), WAVE, 10),
    ],
)
def test_another_unit_is_noticed_by_a_saved_model(tmp_path, drive, values, factor):
    raster, model = RASTER.with_covariates(x=values), rp.Conditional(None, drive)
    rp.fit(model, raster, seed=0, progress=False)
    rp.save(model, tmp_path / "model.pt")
    model = rp.load(tmp_path / "model.pt")
    for part in (raster, raster[:5], raster[100:700]):
        model.log_prob(part)
    with pytest.warns(UserWarning, match="mostly ranges"):
        model.log_prob(RASTER.with_covariates(x=values * factor))


def test_one_wild_value_in_training_does_not_make_other_data_look_small():
    model = rp.Conditional(None, rp.drives.Tuning(3, "x"))
    model.logits(RASTER.with_covariates(x=np.r_[15, WAVE[1:]]))
    assert model.logits(RASTER.with_covariates(x=WAVE)).shape == (2000, 3)
