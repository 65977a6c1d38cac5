"""What a user of Hydra, Lightning and TensorBoard expects of a job."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from mock_device import accelerator

import rp_torch as rp

pytestmark = pytest.mark.usefixtures("no_report")

SMALL = "dataset.n_neurons=6 dataset.n_patterns=1000"
OBSERVERS = """
from pathlib import Path

import hydra.experimental.callback
import lightning

import rp_torch as rp


class KeepResult(hydra.experimental.callback.Callback):
    def on_job_end(self, config, job_return, **kwargs):
        Path("returned.txt").write_text(str(job_return.return_value))


class LeaveMark(lightning.Callback):
    def on_train_start(self, trainer, module):
        Path("mark.txt").touch()


class Pretend(lightning.pytorch.accelerators.CPUAccelerator):
    def setup_device(self, device):
        pass


class NoteDevice(lightning.Callback):
    def on_train_batch_end(self, trainer, module, *_):
        Path("device.txt").write_text(next(module.parameters()).device.type)


def circuit(n_neurons, size):
    return rp.RPCircuit(n_neurons, size, seed=0)
"""
KEEP = "+hydra.callbacks.keep._target_=observers.KeepResult"


@pytest.fixture(autouse=True)
def _observers(tmp_path, monkeypatch):
    (tmp_path / "observers.py").write_text(OBSERVERS)
    monkeypatch.syspath_prepend(tmp_path)


def metrics_of(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def config_of(folder):
    return yaml.safe_load(Path(folder, ".hydra/config.yaml").read_text())


def returned():
    return float(Path("returned.txt").read_text())


def test_a_job_returns_its_test_likelihood_even_if_it_had_finished(rp_train):
    for words in (f"-m model=independent {SMALL} hydra.sweep.dir=sweep", "resume=sweep"):
        Path("returned.txt").unlink(missing_ok=True)
        assert rp_train(words, KEEP).code == 0
        assert returned() == metrics_of("sweep/0")["test_bits_per_pattern"]


def test_validation_patterns_are_held_out_of_training_and_give_the_score(rp_train):
    rp_train(f"model=pairwise {SMALL} split.validation_fraction=0.2 hydra.run.dir=run", KEEP)
    rest, test = rp.data.synthetic(6, 1000, seed=0).split(seed=0)
    train, validation = rest.split(0.2, seed=0)
    model = rp.Pairwise(6)
    rp.fit(model, train, seed=0, progress=False)
    assert returned() == pytest.approx(rp.evaluate(model, validation).bits_per_pattern)
    tested = metrics_of("run")["test_bits_per_pattern"]
    assert tested == pytest.approx(rp.evaluate(model, test).bits_per_pattern)


@pytest.mark.slow
def test_optuna_maximizes_the_validation_likelihood_and_resumes(rp_train):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    sweeper = "hydra/sweeper=optuna hydra.sweeper.n_trials=5"
    words = f"-m {sweeper} {SMALL} hydra.sweep.dir=sweep rule.l2=tag(log,interval(0.1,1e4))"
    words += " model.n_projections=int(interval(5,40))"
    assert "split.validation_fraction=0.2" in rp_train(words).error
    outcome = rp_train(f"{words} split.validation_fraction=0.2")
    assert outcome.code == 0
    assert "ranked by validation" in outcome.out

    scores = [metrics_of(f"sweep/{job}")["validation_bits_per_pattern"] for job in range(5)]
    assert len(set(scores)) == 5
    best = yaml.safe_load(Path("sweep/optimization_results.yaml").read_text())
    assert best["best_value"] == max(scores)
    assert best["best_params"]["rule.l2"] == config_of(f"sweep/{np.argmax(scores)}")["rule"]["l2"]
    with Path("sweep/comparison.csv").open() as file:
        assert [int(row["job"]) for row in csv.DictReader(file)] == list(np.argsort(scores)[::-1])

    shutil.rmtree("sweep/4")
    assert rp_train(f"resume=sweep {sweeper}").out.count("already finished") == 4
    assert metrics_of("sweep/4")["validation_bits_per_pattern"] == scores[4]


@pytest.mark.slow
def test_hparams_has_the_columns_of_every_model(rp_train):
    from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
    from tensorboard.plugins import base_plugin
    from tensorboard.plugins.hparams import hparams_plugin
    from werkzeug.test import Client

    rp_train(f"-m model=rp,mixture model.n_projections=20 model.n_components=2 {SMALL}")
    events = plugin_event_multiplexer.EventMultiplexer().AddRunsFromDirectory("runs")
    events.Reload()
    provider = data_provider.MultiplexerDataProvider(events, "runs")
    plugin = hparams_plugin.HParamsPlugin(base_plugin.TBContext(data_provider=provider))
    answer = json.loads(Client(plugin.get_plugin_apps()["/experiment"]).post(data="{}").data)
    assert {"model.n_projections", "model.n_components"} <= {
        column["name"] for column in answer["hparamInfos"]
    }
    assert "test_bits_per_pattern" in {column["name"]["tag"] for column in answer["metricInfos"]}


@pytest.mark.parametrize(
    "word",
    [
        "+trainer.callbacks=[{_target_:observers.LeaveMark}]",
        "trainer.callbacks={_target_:observers.LeaveMark}",
        "+trainer.callbacks.mine._target_=observers.LeaveMark",
    ],
)
def test_a_callback_runs_beside_our_own(word, rp_train):
    assert rp_train(f"model=pairwise {SMALL} hydra.run.dir=run", word).code == 0
    assert Path("mark.txt").exists()
    assert Path("run/checkpoints/last.ckpt").exists()


def test_a_logger_gets_the_course_of_the_fit_and_its_score(rp_train):
    logger = "+trainer.logger={_target_:lightning.pytorch.loggers.CSVLogger,save_dir:csv}"
    assert rp_train(f"model=pairwise {SMALL} hydra.run.dir=run", logger).code == 0
    (table,) = Path("csv").rglob("metrics.csv")
    assert {"rms_error", "test_bits_per_pattern"} <= set(table.read_text().split()[0].split(","))
    assert list(Path("run/tensorboard").iterdir())


@pytest.mark.parametrize("word", ["trainer.logger=csv", "trainer.callbacks={_target_:no.Such}"])
def test_what_is_no_callback_or_logger_is_refused(word, rp_train):
    assert "trainer" in rp_train(f"model=pairwise {SMALL}", word).error


ECHO = "model.n_projections=20 rule=echo rule.epochs=2 prune=random seed=3"
OWN = "model=pairwise model._target_=observers.circuit +model.size=12"


@pytest.mark.parametrize(
    ("words", "flags"),
    [
        (ECHO, "--config-dir first/.hydra"),
        (OWN, "-cd . -cn mine"),
        ("model=synchrony", "--config-path first/.hydra -cn config.yaml"),
    ],
)
def test_a_run_is_repeated_from_its_saved_config(words, flags, rp_train):
    rp_train(f"{words} {SMALL} hydra.run.dir=first")
    shutil.copy("first/.hydra/config.yaml", "mine.yaml")
    assert rp_train(f"{flags} hydra.run.dir=second").code == 0
    assert config_of("second") == config_of("first")
    first, second = (rp.load(f"{run}/model.pt").state_dict() for run in ("first", "second"))
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def test_a_repeated_run_can_be_changed_and_resumed(rp_train):
    rp_train(f"model.n_projections=20 seed=3 {SMALL} hydra.run.dir=first")
    rp_train("-cd first/.hydra seed=4 trainer.max_steps=1 hydra.run.dir=second")
    assert rp_train("resume=second").code == 0
    assert config_of("second")["model"] == config_of("first")["model"] | {"seed": 4}
    rp_train("-cd first/.hydra model=pairwise hydra.run.dir=third")
    assert metrics_of("third")["test_checksum"] == metrics_of("first")["test_checksum"]
    assert metrics_of("third")["model"] == "pairwise"


@pytest.mark.parametrize(
    ("words", "float64"),
    [("model=pairwise", True), ("model.n_projections=20 rule=echo rule.epochs=2", False)],
)
def test_a_fit_on_an_accelerator_gives_the_results_of_the_cpu(words, float64, rp_train):
    rp_train(f"{SMALL} {words} hydra.run.dir=cpu")
    with accelerator(float64=float64) as device:
        outcome = rp_train(
            f"{SMALL} {words} hydra.run.dir=there trainer.accelerator=null",
            "+trainer.accelerator={_target_:observers.Pretend}",
            "+trainer.strategy={_target_:lightning.pytorch.strategies.SingleDeviceStrategy}",
            f"+trainer.strategy.device={device}",
            "trainer.callbacks={_target_:observers.NoteDevice}",
        )
    assert outcome.code == 0, outcome.err
    assert Path("device.txt").read_text() == device.type
    ours, theirs = (metrics_of(run)["test_bits_per_pattern"] for run in ("there", "cpu"))
    assert ours == pytest.approx(theirs, abs=1e-4)
    assert rp.load("there/model.pt").normalizer is not None


def test_paths_count_from_where_they_were_typed_under_chdir(rp_train):
    np.save("spikes.npy", rp.data.synthetic(6, 1000, seed=0).patterns.numpy())
    words = "model=pairwise dataset=file dataset.path=spikes.npy trainer.max_steps=1"
    mark = "trainer.callbacks={_target_:observers.LeaveMark}"
    outcome = rp_train(f"{words} hydra.run.dir=run hydra.job.chdir=true", mark)
    assert outcome.out.endswith("The results are in run\n")
    assert Path("run/mark.txt").exists()
    assert rp_train("resume=run hydra.run.dir=other hydra.job.chdir=true", mark).code == 0
    assert metrics_of("other")["converged"]
