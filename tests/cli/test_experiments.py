"""An interrupted experiment goes on from its last finished fit, to the same numbers."""

import importlib
import json
from pathlib import Path

import pytest

DATA = "dataset.n_neurons=6 dataset.n_patterns=2000"
CASES = {
    "pruning": (
        "maoz.bench.fit",
        f"{DATA} experiment.projections=[12] experiment.replacements=[1] experiment.epochs=1",
    ),
    "zero_synapses_planted": (
        "huang.posteriors.infer",
        "experiment.n_neurons=30 experiment.loads=[1,2] experiment.n_repeats=2",
    ),
    "noise_correlations": (
        "nassar.noise_correlations.learn_readout",
        "experiment.n_runs=5 experiment.correlations=[0,0.1,0.2] experiment.n_trials=20",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_an_experiment_resumes_without_repeating_its_finished_fits(name, rp_train, monkeypatch):
    place, words = CASES[name]
    module, _, function = f"rp_torch.experiments.{place}".rpartition(".")
    plain, calls, stop_at = getattr(importlib.import_module(module), function), [], None

    def counted(*arguments, **options):
        calls.append(None)
        if len(calls) == stop_at:
            raise KeyboardInterrupt
        return plain(*arguments, **options)

    monkeypatch.setattr(f"{module}.{function}", counted)
    assert rp_train(f"experiment={name} {words} hydra.run.dir=whole").code == 0
    n_fits, stop_at = len(calls), len(calls) + 3
    assert "resume=run" in rp_train(f"experiment={name} {words} hydra.run.dir=run").err
    assert rp_train("resume=run").code == 0
    assert len(calls) == 2 * n_fits + 1  # only the one that was interrupted is done again
    ours, theirs = (json.loads(Path(run, f"{name}.json").read_text()) for run in ("run", "whole"))
    assert ours == theirs
    assert not Path("run/checkpoints").exists()
