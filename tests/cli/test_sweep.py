import csv
import json
import os
from pathlib import Path

import pytest
import torch
from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins

import rp_torch as rp
from rp_torch.cli.train import cores
from rp_torch.cli.words import CONF

pytestmark = pytest.mark.usefixtures("no_report")

SWEEP = "-m dataset.n_neurons=8 dataset.n_patterns=2000 hydra.sweep.dir=sweep"


def table():
    with Path("sweep/comparison.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_a_sweep_ranks_its_jobs_on_the_same_patterns(rp_train):
    outcome = rp_train(f"{SWEEP} model=independent,rp model.n_projections=60 seed=0,1")
    assert (outcome.code, outcome.err) == (0, "")
    rows = table()
    assert [row["model"] for row in rows] == ["rp", "rp", "independent", "independent"]
    assert {row["label"] for row in rows[:2]} == {"model=rp seed=0", "model=rp seed=1"}
    assert rows[0]["n_parameters"] == "60"
    assert len({row["independent_bits_per_pattern"] for row in rows}) == 1
    bits = [float(row["test_bits_per_pattern"]) for row in rows]
    assert float(rows[3]["behind_best_bits"]) == pytest.approx(bits[0] - bits[3])
    assert all(f"{value:.3f}" in outcome.out.split("behind best")[1] for value in bits)
    assert Path("sweep/comparison.png").stat().st_size > 5000

    assert "already holds" in rp_train(f"{SWEEP} model=pairwise").error
    assert rp_train(f"{SWEEP} model=pairwise overwrite=true").code == 0
    assert [row["model"] for row in table()] == ["pairwise"]


def test_a_failed_job_spares_the_others_and_other_splits_are_not_ranked(rp_train):
    outcome = rp_train(f"{SWEEP} model=pairwise split.test_fraction=2,0.2,0.3")
    assert outcome.code == 1
    assert outcome.err.splitlines()[-1].startswith("Error: 1 of 3 jobs failed")
    assert "not ranked" in outcome.out
    assert [bool(row["error"]) for row in table()] == [True, False, False]


@pytest.mark.slow
def test_two_processes_share_each_job_once_for_both_rules(rp_train):
    words = (
        "-m hydra.sweep.dir=sweep dataset.n_neurons=22 dataset.n_patterns=8000 trainer=ddp "
        "model.n_projections=60 prune=greedy prune.replacements_per_synapse=0.1 "
        "rule=gradient,echo rule.n_chains=256"
    )
    outcome = rp_train(words)
    assert (outcome.code, outcome.err) == (0, "")
    assert outcome.out.count("Raster(") == len(table()) == 2

    train, test = rp.data.synthetic(22, 8000, seed=0).split(seed=0)
    for job in ("0", "1"):
        folder = Path("sweep", job)
        writers = {path.name.split(".")[-2] for path in folder.glob("tensorboard/events*")}
        assert writers == {str(os.getpid())}
        shared = rp.load(folder / "model.pt")
        alone = rp.RPCircuit.from_weights(shared.projection.to_dense(), shared.threshold.theta)
        options = {"rule": "echo"} if job == "1" else {"n_chains": 256}
        rp.fit(alone, train, seed=0, progress=False, **options)
        assert abs(rp.evaluation.compare(shared, alone, test).value) < 0.03
    state = torch.load("sweep/0/checkpoints/last.ckpt", weights_only=True)["rp_torch"]["algorithm"]
    first, second = state["inner"]["chains"]["patterns"]
    assert len(first) == 128
    assert not torch.equal(first, second)


@pytest.mark.parametrize(
    ("plugin", "words"),
    [
        ("joblib", "hydra/launcher=parallel hydra.launcher.n_jobs=2"),
        ("submitit", "hydra/launcher=submitit_local"),
    ],
)
@pytest.mark.slow
def test_a_launchers_job_ends_in_the_table(plugin, words, rp_train):
    pytest.importorskip(f"hydra_plugins.hydra_{plugin}_launcher")
    outcome = rp_train(f"{SWEEP} model=independent {words}")
    assert (outcome.code, outcome.err) == (0, "")
    assert [row["converged"] for row in table()] == ["True"]
    assert json.loads(Path("sweep/0/metrics.json").read_text())["n_neurons"] == 8


@pytest.mark.parametrize(("launcher", "plugin"), [("parallel", "joblib"), ("slurm", "submitit")])
def test_a_launcher_without_its_plugin_says_what_to_install(
    launcher, plugin, rp_train, monkeypatch
):
    Plugins.instance()  # they register their configs the first time
    monkeypatch.setitem(ConfigStore.instance().repo["hydra"], "launcher", {})
    outcome = rp_train(f"{SWEEP} hydra/launcher={launcher}")
    assert f"pip install hydra-{plugin}-launcher" in outcome.error


@pytest.mark.parametrize(
    ("words", "threads"),
    [
        ("hydra/launcher=basic", 16),
        ("hydra/launcher=basic trainer=ddp", 8),
        ("hydra/launcher=basic trainer.threads=3", 3),
        ("hydra/launcher=parallel", 1),
        ("hydra/launcher=parallel hydra.launcher.n_jobs=4", 4),
        ("hydra/launcher=parallel hydra.launcher.n_jobs=4 trainer=ddp", 2),
        ("hydra/launcher=submitit_local", 1),
        ("hydra/launcher=slurm", 4),
    ],
)
def test_jobs_side_by_side_share_the_cores_out(words, threads, monkeypatch):
    for plugin in ("joblib", "submitit"):
        pytest.importorskip(f"hydra_plugins.hydra_{plugin}_launcher")
    with initialize_config_dir(str(CONF), version_base="1.3"):
        config = compose("config", words.split(), return_hydra_config=True)
    chosen = []
    monkeypatch.setattr(cores, "available_cores", lambda: 16)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 16)
    monkeypatch.setattr(torch, "set_num_threads", chosen.append)
    with cores.job_threads(config.trainer, config.hydra.launcher):
        assert chosen == [threads]
    assert chosen == [threads, 16]
