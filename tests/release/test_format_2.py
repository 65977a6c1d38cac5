"""Models and checkpoints of format 2, written from synthetic data. Never regenerate the archive."""

import json
import zipfile
from pathlib import Path

import lightning
import numpy as np
import pytest

import rp_torch as rp
from rp_torch.training import GradientModule, LocalRuleModule, RasterDataModule

pytestmark = pytest.mark.filterwarnings("ignore")  # short fits, and Lightning's advice

ARCHIVE = Path(__file__).parents[1] / "stored" / "format-2.zip"
MODELS = ["wired", "groups", "sigmoid", "classifier", "searched", "glm", "conditional"]
CHECKPOINTS = ["sampled", "echo", "mixture", "adapted", "reshaped", "conditional"]
SLACK = 0.02  # bits per pattern, where the likelihood's own standard error is 0.3


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with zipfile.ZipFile(ARCHIVE) as archive:
        archive.extractall(folder := tmp_path_factory.mktemp("stored"))
    return folder


def recording(folder, n_neurons):
    data = np.load(folder / "data.npz")
    names = [f"u{i}" for i in range(n_neurons)]
    patterns = data["patterns"][:, :n_neurons]
    raster = rp.Raster(patterns, unit_ids=names, bin_size=0.02, labels=data["side"])
    return raster.with_covariates(angle=data["angle"], side=data["side"])


def likelihood(model, raster):
    if isinstance(model, rp.EnergyModel):
        rp.normalize(model, "exact")
    return rp.evaluate(model, raster).bits_per_pattern


def resume(folder, name, options):
    path = folder / f"{name}.ckpt"
    kind = LocalRuleModule if name == "echo" else GradientModule
    module = kind(kind.load_from_checkpoint(path).model, seed=3, normalize=False, **options)
    raster = recording(folder, module.model.n_neurons)
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    trainer = lightning.Trainer(
        accelerator="cpu", max_epochs=-1, enable_model_summary=False, **quiet
    )
    trainer.fit(module, RasterDataModule(raster), ckpt_path=path, weights_only=True)
    return likelihood(module.model, raster)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_opens_whole(name, folder):
    model, raster = rp.load(folder / f"{name}.pt"), recording(folder, 8)
    expected = np.load(folder / "expected.npz")
    assert (model.unit_ids, model.bin_size) == (raster.unit_ids, 0.02)
    assert np.allclose(model.log_prob(raster)[:200], expected[name], atol=1e-4)
    if name == "searched":
        assert len(model.search.candidates) > 1
    if name == "glm":
        assert np.allclose(
            rp.decode(model, raster, "angle").posterior[:20], expected["posterior"], atol=1e-3
        )


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_resumes_to_its_likelihood(name, folder):
    ending = json.loads((folder / "endings.json").read_text("utf-8"))[name]
    assert resume(folder, name, ending["options"]) >= ending["bits_per_pattern"] - SLACK
