"""Jobs whose model is given the past or a covariate."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.special import expit

import rp_torch as rp

FILE = "dataset=file dataset.path=cells.npz dataset.variable=spikes dataset.matrix_bin_size=0.02"
JOB = f"{FILE} dataset.covariates=heading"


@pytest.fixture(autouse=True)
def recording(_in_an_empty_folder):
    rng = np.random.default_rng(0)
    heading = np.cumsum(rng.normal(0, 12, 3000)) % 360
    rates = expit(-2.5 + 2 * np.cos(np.radians(heading[:, None] - 45 * np.arange(8))))
    spikes = (rng.random(rates.shape) < rates).astype(np.uint8)
    np.savez("cells.npz", spikes=spikes, heading=heading)
    np.savez("later.npz", spikes=spikes, compass=heading)
    return rp.Raster(spikes).with_covariates(heading=heading)


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def test_one_command_fits_explains_and_decodes_and_its_model_scores(
    rp_train, rp_score, recording, no_report
):
    outcome = rp_train(f"{JOB} drive=both model=independent drive.edges=[1,3] hydra.run.dir=run")
    assert outcome.code == 0
    assert "Decoding 'heading'" in outcome.out
    model, numbers = rp.load("run/model.pt"), metrics("run")
    assert model.model is None
    assert (model.drives[0].edges, model.drives[1].period) == ((1, 3), 360)
    bits = {name: part["value"] for name, part in numbers["explained_bits"].items()}
    assert bits["covariates"] + bits["past"] == pytest.approx(numbers["gain_bits_per_pattern"])
    assert numbers["decoding"]["heading"]["median_error"] < 25

    flags = "--variable spikes --matrix-bin-size 0.02"
    for data in ("cells.npz", "later.npz --covariates compass"):
        rows = csv.DictReader(io.StringIO(rp_score(f"run {data} {flags}").out))
        scored = [float(row["surprise"]) for row in rows]
        assert scored == pytest.approx(model.surprise(recording).numpy(), abs=1e-4)
    assert "--covariates" in rp_score(f"run later.npz {flags}").err


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (f"{FILE} drive=tuning", "dataset.covariates=NAME"),
        (f"{JOB} drive=tuning drive.covariates=speed", "among the recording's"),
        (f"{JOB} drive=tuning drive.period={{speed:3}}", "drive.period names"),
        (f"{JOB} drive=tuning drive.period=-1", "drive.period="),
        (f"{JOB} drive=history drive.edges=[2,1]", "drive.edges="),
        (f"{JOB} drive=history +drive.depth=3", "no key drive.depth"),
        (f"{JOB} drive=history split.by=random", "would leak"),
        (f"{JOB} drive=history rule=echo", "rule"),
        (f"{JOB} drive=history drive.hidden=8 model=auto", "Leave out drive.hidden"),
    ],
)
def test_a_mistake_is_one_line(rp_train, words, said):
    assert said in rp_train(words).error


@pytest.mark.slow
def test_a_resumed_job_ends_as_an_unbroken_one(rp_train, no_report):
    job = f"{JOB} drive=both model=pairwise"
    assert rp_train(f"{job} hydra.run.dir=whole").code == 0
    assert rp_train(f"{job} hydra.run.dir=cut trainer.max_steps=7").code == 0
    assert not metrics("cut")["converged"]
    assert "another drive" in rp_train("resume=cut drive.hidden=4").error
    assert rp_train("resume=cut").code == 0
    whole, cut = (rp.load(f"{name}/model.pt") for name in ("whole", "cut"))
    torch.testing.assert_close(whole.state_dict(), cut.state_dict(), rtol=0, atol=0)
    assert "interactions" in metrics("cut")["explained_bits"]


@pytest.mark.slow
def test_two_processes_fit_what_one_does(rp_train, no_report):
    for name, words in (("one", ""), ("two", "trainer=ddp")):
        assert (
            rp_train(f"{JOB} drive=both model=independent {words} hydra.run.dir={name}").code == 0
        )
    one, two = metrics("one"), metrics("two")
    assert two["test_bits_per_pattern"] == pytest.approx(one["test_bits_per_pattern"], abs=2e-3)
    assert two["decoding"]["heading"] == pytest.approx(one["decoding"]["heading"], rel=0.05)


@pytest.mark.slow
def test_autofit_is_given_the_drives(rp_train, no_report):
    outcome = rp_train(f"{JOB} drive=both model=auto model.time_budget=10 hydra.run.dir=run")
    assert outcome.code == 0
    assert "covariates" in metrics("run")["explained_bits"]
    assert metrics("run")["decoding"]["heading"]["median_error"] < 25
