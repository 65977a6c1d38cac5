"""Run folders of release 0.1.0 still resume, and their models still score a recording.

runs-1.zip was written by that release from synthetic data: `finished`, `interrupted` (the same
command, stopped by Ctrl-C), and `sweep`, stopped in its second job. `expected/` has what
the release made of them. Only the names of the machine and its folders were taken out.
Never regenerate it.
"""

import csv
import importlib
import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from hydra.utils import get_object

import rp_torch as rp
from rp_torch.cli import score, train
from rp_torch.report.page import Page


@pytest.fixture(autouse=True)
def _among_the_stored_runs(tmp_path, monkeypatch):
    with zipfile.ZipFile(Path(__file__).parents[1] / "stored" / "runs-1.zip") as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("rp_torch.cli.train.results.write_page", lambda *_: Page({}, []))  # slow


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def table(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_finished_run_is_left_as_it_is(capsys):
    before = contents("finished")
    train.main(["resume=finished"])
    assert Path("finished/summary.txt").read_text("utf-8") in capsys.readouterr().out
    assert contents("finished") == before


@pytest.mark.parametrize("more", [[], ["hydra.run.dir=elsewhere"]])
def test_an_interrupted_run_ends_like_the_finished_one(more):
    train.main(["resume=interrupted", *more])
    folder = Path("elsewhere" if more else "interrupted")
    ours, theirs = (
        json.loads((run / "metrics.json").read_text("utf-8")) for run in (folder, Path("finished"))
    )
    assert ours.keys() >= theirs.keys()
    assert ours["test_checksum"] == theirs["test_checksum"]
    assert ours["converged"]
    for key in ("train_bits_per_pattern", "test_bits_per_pattern"):
        assert ours[key] == pytest.approx(theirs[key], abs=0.04)  # log Z is estimated, to 0.01
    model, expected = rp.load(folder / "model.pt"), rp.load("finished/model.pt")
    assert torch.equal(model.projection.to_dense(), expected.projection.to_dense())
    assert (model.unit_ids, model.bin_size) == (expected.unit_ids, expected.bin_size)


def test_an_interrupted_sweep_keeps_its_finished_job_and_ends_the_other():
    before = contents("sweep/0")
    train.main(["resume=sweep"])
    assert contents("sweep/0") == before
    ours, theirs = table("sweep/comparison.csv"), table("expected/comparison.csv")
    assert [row["label"] for row in ours] == [row["label"] for row in theirs]
    for row, expected in zip(ours, theirs, strict=True):
        assert row.keys() >= expected.keys()
        key = "test_bits_per_pattern"
        assert float(row[key]) == pytest.approx(float(expected[key]), abs=0.04)


def test_a_job_that_the_sweep_had_not_begun_gets_the_random_circuit_too():
    shutil.rmtree("sweep/1")
    train.main(["resume=sweep"])
    model, expected = rp.load("sweep/1/model.pt"), rp.load("finished/model.pt")
    assert torch.equal(model.projection.to_dense(), expected.projection.to_dense())


def test_a_run_is_repeated_from_its_saved_config():
    train.main(["--config-dir", "finished/.hydra", "hydra.run.dir=again"])
    model, expected = rp.load("again/model.pt"), rp.load("finished/model.pt")
    assert torch.equal(model.projection.to_dense(), expected.projection.to_dense())


def test_a_circuit_of_the_users_own_gets_the_arguments_that_it_got(monkeypatch):
    def own(n_neurons, n_projections, indegree, threshold, weights, seed):
        return rp.RPCircuit(n_neurons, n_projections // 100, indegree, threshold, weights, seed)

    monkeypatch.setattr(rp.models, "own", own, raising=False)
    train.main(["model._target_=rp_torch.models.own", "dataset.n_neurons=6", "hydra.run.dir=run"])
    assert rp.load("run/model.pt").n_features == 20


def test_a_finished_run_scores_a_recording_as_it_did():
    score.main(["finished", "spikes.csv", "--stop", "4", "-o", "surprise.csv"])
    ours, theirs = table("surprise.csv"), table("expected/surprise.csv")
    surprises = [[float(row.pop("surprise")) for row in rows] for rows in (ours, theirs)]
    np.testing.assert_allclose(*surprises, atol=1e-4)
    assert ours == theirs


@pytest.mark.parametrize(
    "target",
    [
        "rp_torch.cli.sweep.Sweep",
        "rp_torch.experiments.scaling.run",
        "rp_torch.experiments.zero_synapses.run",
        "rp_torch.experiments.noise_correlations_hebbian.run",
    ],
)
def test_recorded_targets_are_still_found(target):
    module, _, name = target.rpartition(".")
    assert get_object(target) is getattr(importlib.import_module(module), name)
