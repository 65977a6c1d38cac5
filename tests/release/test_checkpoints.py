"""Checkpoints of version 1 go on to where release 0.1.0 took them.

checkpoints-1.zip was written by that release, early in each of these fits to synthetic data.
endings-1.zip holds the weights and the exact training likelihood at which it ended them, resuming
from those files. Never regenerate either.
"""

import functools
import json
import zipfile
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback

import rp_torch as rp
from rp_torch.training import GradientModule, LocalRuleModule, RasterDataModule

pytestmark = pytest.mark.filterwarnings("ignore")  # short fits, and Lightning's advice

STORED = Path(__file__).parents[1] / "stored"
SHORT = {"n_chains": 64, "max_iterations": 24}
PRUNED = {"prune": rp.optim.Pruning("random", 0.5, replacements_per_round=10)}


def circuit():
    return rp.RPCircuit(22, 40, seed=0)


FITS = {
    "exact": (lambda: rp.Synchrony(22), GradientModule, {}),
    "sampled": (circuit, GradientModule, SHORT),
    "sampled, pruned": (circuit, GradientModule, SHORT | PRUNED),
    "echo": (circuit, LocalRuleModule, {"epochs": 1}),
    "echo, pruned": (circuit, LocalRuleModule, {"epochs": 1} | PRUNED),
    "composite, pruned": (
        lambda: rp.Composite(rp.Independent(22), circuit()),
        GradientModule,
        SHORT | PRUNED,
    ),
    "adapted": (lambda: rp.AdaptedRP(22, 30, seed=0), GradientModule, SHORT),
    "reshaped": (lambda: rp.ReshapedRP(22, 20, seed=0), GradientModule, SHORT),
    "mixture": (lambda: rp.Mixture(22, 3, seed=0), GradientModule, {}),
}
# Fits whose algorithm is no longer the release's. They owe its likelihood, but not its weights.
CHANGED = set()
SLACK = 0.02  # bits per pattern, where the likelihood's own standard error is 0.3


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    for name in ("checkpoints-1.zip", "endings-1.zip"):
        with zipfile.ZipFile(STORED / name) as archive:
            archive.extractall(folder)
    return folder


@functools.cache
def resumed(folder, name):
    """The module at the end of the fit, and its step and parameters as training began."""
    make_model, make_module, options = FITS[name]
    module = make_module(make_model(), seed=3, normalize=False, **options)
    start = {}

    def look(*_):
        start["step"] = module.algorithm.iteration
        start["parameters"] = {k: v.detach().clone() for k, v in module.model.named_parameters()}

    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=-1,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        callbacks=[LambdaCallback(on_train_start=look)],
    )
    data = RasterDataModule(np.load(folder / "patterns.npy"))
    trainer.fit(module, data, ckpt_path=folder / f"{name}.ckpt", weights_only=True)
    return module, start


def likelihood(model, folder):
    rp.normalize(model, "exact")
    return rp.evaluate(model, np.load(folder / "patterns.npy")).bits_per_pattern


@pytest.mark.parametrize("name", FITS)
def test_the_fit_starts_where_the_checkpoint_was_written(name, folder):
    stored = torch.load(folder / f"{name}.ckpt", weights_only=True)
    _, start = resumed(folder, name)
    assert start["step"] == stored["global_step"]
    for key, value in start["parameters"].items():
        assert torch.equal(value, stored["state_dict"][f"model.{key}"])


@pytest.mark.parametrize("name", [name for name in FITS if name not in CHANGED])
def test_the_fit_ends_at_the_weights_of_the_release(name, folder):
    module, _ = resumed(folder, name)
    state = module.model.state_dict()
    for key, expected in np.load(folder / f"{name}.npz").items():
        np.testing.assert_allclose(state[key], expected, rtol=1e-4, atol=1e-5, err_msg=key)
    steps = json.loads((folder / "endings.json").read_text("utf-8"))[name]["steps"]
    assert module.report.iterations == steps


@pytest.mark.parametrize("name", FITS)
def test_the_fit_reaches_the_likelihood_of_the_release(name, folder):
    expected = json.loads((folder / "endings.json").read_text("utf-8"))[name]["bits_per_pattern"]
    assert likelihood(resumed(folder, name)[0].model, folder) >= expected - SLACK
