"""What the second release (68aee06) wrote from synthetic data. Never regenerate the archive.

It holds a model of each class, a pickled model and raster, and runs that Ctrl-C stopped, with the
test likelihood at which each ended when it was left alone.
"""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

import rp_torch as rp
from rp_torch.cli import train
from rp_torch.report.page import Page

pytestmark = pytest.mark.filterwarnings("ignore")  # Lightning's advice

ARCHIVE = zipfile.Path(Path(__file__).parents[1] / "stored" / "release-2.zip")
MODELS = sorted(path.stem for path in (ARCHIVE / "models").iterdir())
SLACK = 0.04  # bits per pattern, where the likelihood's own standard error is 0.2 or more


@pytest.fixture(autouse=True)
def _among_the_stored_files(tmp_path, monkeypatch):
    ARCHIVE.root.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("rp_torch.cli.train.results.write_page", lambda *_: Page({}, []))  # slow


def test_every_class_of_that_release_is_stored():
    classes = {torch.load(f"models/{name}.pt")["model"]["class"] for name in MODELS}
    assert len(classes) == 13


@pytest.mark.parametrize("name", MODELS)
def test_a_model_opens_whole(name):
    data, expected = np.load("data.npz"), np.load("expected.npz")
    raster = rp.Raster(data["patterns"][:, :8], unit_ids=[f"u{i}" for i in range(8)], bin_size=0.02)
    raster = raster.with_covariates(**{key: data[key] for key in ("angle", "place", "side")})[:200]
    own = rp.Conditional(None, rp.drives.Network(torch.nn.Linear(2, 8), "place"))
    model = rp.load(f"models/{name}.pt", into=own if name == "network" else None)
    assert (model.unit_ids, model.bin_size) == (raster.unit_ids, 0.02)
    np.testing.assert_allclose(model.log_prob(raster), expected[name], atol=1e-4)
    if name.startswith("autofit"):
        assert len(model.search.candidates) > 1
    if f"{name}.posterior" in expected:
        posterior = rp.decode(model, raster, *model.covariates).posterior[:10]
        np.testing.assert_allclose(posterior, expected[f"{name}.posterior"], atol=1e-3)


def test_a_pickled_model_scores_a_pickled_raster():
    model, raster = torch.load("pickled.pt", weights_only=False)
    np.testing.assert_allclose(model.log_prob(raster), np.load("expected.npz")["angle"], atol=1e-4)
    rp.save(model, "again.pt")
    assert rp.load("again.pt").covariates == ("angle",)


@pytest.mark.parametrize(
    "name",
    ["gradient", "glm", "conditional"]
    + [pytest.param(name, marks=pytest.mark.slow) for name in ("auto", "auto_given")],
)
def test_an_interrupted_run_ends_as_it_would_have(name):
    train.main([f"resume={name}"])
    metrics = json.loads(Path(name, "metrics.json").read_text("utf-8"))
    ending = json.loads(Path("endings.json").read_text("utf-8"))[name]
    assert metrics["converged"]
    assert metrics["test_bits_per_pattern"] == pytest.approx(ending, abs=SLACK)
