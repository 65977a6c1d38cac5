"""Models and checkpoints of format 3, written from synthetic data. Never regenerate the archive."""

import json
import zipfile
from pathlib import Path

import lightning
import numpy as np
import pytest

import rp_torch as rp
from rp_torch.training import GradientModule, RasterDataModule

pytestmark = pytest.mark.filterwarnings("ignore")  # Lightning's advice

ARCHIVE = Path(__file__).parents[1] / "stored" / "format-3.zip"
SLACK = 0.02  # bits per pattern, where the likelihood's own standard error is 0.1


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with zipfile.ZipFile(ARCHIVE) as archive:
        archive.extractall(folder := tmp_path_factory.mktemp("stored"))
    return folder


def recording(folder):
    data = np.load(folder / "data.npz")
    trials, bins = np.divmod(np.arange(len(data["counts"])), 50)
    raster = rp.Raster(data["counts"], unit_ids=list("abcdef"), bin_size=0.05, trials=trials)
    return raster.with_covariates(vel=data["vel"], side=trials % 2, time=0.05 * bins)


def trainer(**limits):
    quiet = ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"]
    options = dict.fromkeys(quiet, False) | limits
    return lightning.Trainer(accelerator="cpu", max_epochs=-1, **options)


def resume(folder, name):
    path, raster = folder / f"{name}.ckpt", recording(folder)
    module = GradientModule(GradientModule.load_from_checkpoint(path).model, seed=3)
    trainer().fit(module, RasterDataModule(raster), ckpt_path=path, weights_only=True)
    return rp.evaluate(module.model, raster).bits_per_pattern


@pytest.mark.parametrize("name", ["pairwise", "counts", "constant", "linear", "psth"])
def test_a_model_opens_whole(name, folder):
    model, raster = rp.load(folder / f"{name}.pt"), recording(folder)
    expected = np.load(folder / "expected.npz")
    np.testing.assert_allclose(model.log_prob(raster)[:200].detach(), expected[name], atol=1e-4)
    if name == "pairwise":
        assert model.penalties["pairs"] > 0
    if name == "linear":
        estimate = rp.decode(model, raster, "vel").estimate[:200]
        np.testing.assert_allclose(estimate, expected["estimate"], atol=1e-3)


@pytest.mark.parametrize("name", ["pairwise", "counts"])
def test_a_checkpoint_resumes_to_its_likelihood(name, folder):
    ending = json.loads((folder / "endings.json").read_text("utf-8"))[name]
    assert resume(folder, name) == pytest.approx(ending, abs=SLACK)
