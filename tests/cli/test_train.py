import dataclasses
import json
import shlex
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from hydra import compose, initialize_config_dir
from hydra.utils import get_object
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import (
    SESSION_START_INFO_TAG,
    parse_session_start_info_plugin_data,
)

import rp_torch as rp
from rp_torch.cli.train.folder import claim
from rp_torch.cli.train.results import normalize_for
from rp_torch.cli.train.split import Split
from rp_torch.cli.words import CONF
from rp_torch.experiments import Result
from rp_torch.optim.table import METHODS, RULES

SMALL = "dataset.n_neurons=6 dataset.n_patterns=2000"
QUICK = f"{SMALL} model=pairwise hydra.run.dir=run"


@pytest.mark.slow
def test_a_run_fills_its_folder_with_what_python_would_give(rp_train):
    outcome = rp_train(f"{SMALL} model.wiring=random model.n_projections=30 seed=4")
    assert (outcome.code, outcome.err) == (0, "")
    (folder,) = Path("runs").iterdir()
    lines = outcome.out.splitlines()
    assert len(lines) == 8
    assert lines[0].startswith("Raster(6 neurons, 2,000 patterns")
    assert "independent neurons" in lines[3]
    assert "coupled" in lines[4]
    assert str(folder) in lines[-1]

    train, test = rp.data.synthetic(6, 2000, seed=0).split(seed=0)
    model = rp.RPCircuit(6, 30, seed=4)
    rp.fit(model, train, seed=4, progress=False)
    assert torch.equal(rp.load(folder / "model.pt").readout.weight, model.readout.weight)
    metrics = json.loads((folder / "metrics.json").read_text())
    rates = train.patterns.double().mean(0)
    independent = torch.where(test.patterns.bool(), rates, 1 - rates).log2().sum(1).mean().item()
    assert metrics["independent_bits_per_pattern"] == pytest.approx(independent, abs=0.005)
    assert metrics["test_bits_per_pattern"] == rp.evaluate(model, test).bits_per_pattern
    assert (metrics["converged"], metrics["n_parameters"]) == (True, 30)
    assert min(metrics["test_bits_stderr"], metrics["fit_seconds"]) > 0
    assert (folder / "report.html").is_file()

    events = EventAccumulator(str(folder / "tensorboard")).Reload()
    tags = events.Tags()
    assert {"rms_error", "val_flow", "test_bits_per_pattern"} <= set(tags["scalars"])
    assert tags["histograms"] == ["readout.weight"]
    assert set(tags["images"]) == {path.stem for path in folder.glob("figures/*.png")} != set()
    session = events.PluginTagToContent("hparams")[SESSION_START_INFO_TAG]
    assert parse_session_start_info_plugin_data(session).hparams["seed"].number_value == 4


@pytest.mark.parametrize("group", ["dataset", "model", "rule", "prune", "trainer", "experiment"])
def test_every_choice_composes_and_names_something_callable(group):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        for path in (CONF / group).glob("*.yaml"):
            section = compose("config", [f"{group}={path.stem}"])[group]
            assert "_target_" not in section or callable(get_object(section._target_))


def test_the_examples_in_the_help_are_valid(rp_train):
    outcome = rp_train("--help")
    assert outcome.code == 0
    examples = [line for line in outcome.out.splitlines() if line.startswith("  rp-train ")]
    singles = [line for line in examples if " -m " not in line and "resume" not in line]
    assert len(singles) > 4
    with initialize_config_dir(str(CONF), version_base="1.3"):
        for line in singles:
            compose("config", [word for word in shlex.split(line.replace("'", "")) if "=" in word])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("modle=rp", "Did you mean model?"),
        ("n_projections=5", "Did you mean model.n_projections?"),
        ("model=rpp", "no model 'rpp'. Choose from"),
        ("model.n_projection=5", "This model has model.wiring, model.n_projections,"),
        ("dataset.path=a.mat", "needs dataset=file"),
        ("dataset=file", "dataset.path is needed"),
        ("dataset=file dataset.path=nö(1).mat", "nö(1).mat"),
        ("seed=0,1", "Add -m"),
        ("seed=one", "seed to be a whole number"),
        ("seed", "KEY=VALUE"),
        ("--seed 1", "Unrecognized arguments: --seed"),
        ("split=0.2", "split to have keys"),
        ("trainer.devices=0", "trainer.devices"),
        ("resume=nowhere", "no run to resume in nowhere"),
        ("-m model=rp,pairwse", "no model 'pairwse'"),
        (f"{SMALL} split.test_fraction=2", "split.test_fraction="),
        (f"{SMALL} model.indegree=many", "model.indegree="),
        (f"{SMALL} model=pairwise rule.l2=-1", "rule.l2="),
        (f"{SMALL} model=pairwise prune=greedy", "Pairwise has no"),
        (f"{SMALL} model=pairwise trainer.accelerator=abacus", "abacus"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_nothing_behind(words, message, rp_train):
    assert message in rp_train(words).error
    assert not list(Path().glob("runs/*"))


@pytest.mark.usefixtures("no_report")
def test_a_file_is_read_and_its_faults_name_the_key(rp_train):
    patterns = rp.data.synthetic(5, 500, seed=0).patterns.numpy()
    np.save("día 1, (a).npy", patterns)
    np.save("square.npy", patterns[:6])
    assert rp_train("dataset=file model=pairwise", "dataset.path=día 1, (a).npy").code == 0
    assert "dataset.neuron_axis=" in rp_train("dataset=file dataset.path=square.npy").error


@pytest.mark.usefixtures("no_report")
def test_results_are_replaced_only_when_asked_and_by_a_run_that_works(rp_train):
    rp_train(QUICK)
    Path("run/notes.txt").write_text("mine")

    def files():
        return {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}

    before = files()
    assert "overwrite=true" in rp_train(f"{QUICK} model=synchrony").error
    assert "l2" in rp_train(f"{QUICK} overwrite=true rule.l2=-1").error
    assert files() == before

    assert rp_train(f"{QUICK} model=synchrony overwrite=true").code == 0
    assert isinstance(rp.load("run/model.pt"), rp.Synchrony)
    assert Path("run/notes.txt").read_text() == "mine"
    assert not {path for path in before if "tfevents" in path.name} & files().keys()


@pytest.mark.usefixtures("no_report")
def test_runs_at_the_same_moment_never_share_a_folder(rp_train):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        first, second = (compose("config", return_hydra_config=True) for _ in range(2))
    assert first.hydra.run.dir != second.hydra.run.dir
    with claim(Path("run"), overwrite=False):  # a run that has begun and written nothing yet
        assert "already holds" in rp_train(QUICK).error


@pytest.mark.parametrize("rule", RULES)
def test_every_option_of_a_rule_is_a_key(rule):
    options = {f.name for m in METHODS if m.rule == rule for f in dataclasses.fields(m.options)}
    assert set(yaml.safe_load((CONF / f"rule/{rule}.yaml").read_bytes())) == {"_target_", *options}


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize(("word", "wiring"), [("", "data"), ("model.wiring=random", "random")])
def test_a_short_recording_is_wired_from_its_training_patterns(word, wiring, rp_train):
    words = "dataset.n_neurons=8 dataset.n_patterns=400 model.n_projections=40 hydra.run.dir=run"
    assert ("wired from the data" in rp_train(f"{words} {word}").out) == (wiring == "data")
    assert json.loads(Path("run/metrics.json").read_text())["wiring"] == wiring
    train, _ = rp.data.synthetic(8, 400, seed=0).split(seed=0)
    expected = rp.selection.circuit(8, 40, wiring=wiring, data=train, seed=0).projection
    assert torch.equal(rp.load("run/model.pt").projection.to_dense(), expected.to_dense())


def test_a_report_that_fails_costs_neither_model_nor_metrics(rp_train, monkeypatch):
    monkeypatch.setattr("rp_torch.cli.train.results.write_page", lambda *_: 1 / 0)
    outcome = rp_train(QUICK)
    assert outcome.err.startswith("Warning: The model and its metrics are saved")
    assert rp.load("run/model.pt").normalizer is not None
    assert json.loads(Path("run/metrics.json").read_text())["converged"]


@pytest.mark.filterwarnings("ignore::rp_torch.errors.ConvergenceWarning")
@pytest.mark.parametrize(("n_patterns", "coarser"), [(400, True), (200_000, False)])
def test_log_z_is_as_precise_as_the_test_patterns_need(n_patterns, coarser, monkeypatch):
    train, test = rp.data.synthetic(22, n_patterns, seed=0).split(0.5, seed=0)
    model, asked = rp.RPCircuit(22, 60, seed=0), []
    rp.fit(model, train[:2000], rule="echo", epochs=20, seed=0, progress=False, normalize=False)
    exact, plain = rp.normalize(model, "exact").value, rp.normalize
    own_error = rp.evaluate(model, test).stderr

    def watched(*arguments, **options):
        asked.append(options["tolerance"])
        return plain(*arguments, **options)

    monkeypatch.setattr(rp, "normalize", watched)
    normalize_for(Split(train, None, test), model, seed=0, progress=False)
    assert asked[0] > 0.01 if coarser else asked[0] == 0.005
    assert abs(model.normalizer.value - exact) < 4 * model.normalizer.stderr
    assert rp.evaluate(model, test).stderr < (1.002 if coarser else 1.1) * own_error


def on_data(train, test, *, seed, sizes):
    return Result(Figure(), {"test": len(test), "seed": seed, "list": type(sizes) is list}, "Done.")


def without_data(*, seed, sizes):
    return Result(Figure(), {"sizes": sizes}, "Done.")


@pytest.mark.parametrize(
    ("run", "numbers"),
    [(on_data, {"test": 500, "seed": 2, "list": True}), (without_data, {"sizes": [1, 2]})],
)
def test_an_experiment_gets_data_if_it_asks_for_them(run, numbers, rp_train, monkeypatch):
    monkeypatch.setattr(rp.experiments, "mine", run, raising=False)
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/mine.yaml").write_text(
        "# @package _global_\nexperiment: {_target_: rp_torch.experiments.mine, sizes: [1]}"
    )
    outcome = rp_train(
        f"--config-dir conf experiment=mine experiment.sizes=[1,2] seed=2 hydra.run.dir=run {SMALL}"
    )
    assert "Done." in outcome.out
    assert ("does not use dataset.n_neurons" in outcome.err) == (run is without_data)
    assert json.loads(Path("run/mine.json").read_text()) == numbers
    assert Path("run/figures/mine.png").is_file()
