"""`overwrite=true` keeps the earlier results until the new ones are whole."""

import signal
from pathlib import Path

import pytest

import rp_torch as rp

pytestmark = pytest.mark.usefixtures("no_report")

SMALL = "dataset.n_neurons=6 dataset.n_patterns=1000"
RUN, SWEEP = "hydra.run.dir=run", "-m hydra.sweep.dir=run"


def files(folder="run"):
    paths = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder): path.read_bytes() for path in paths}


def interrupt(*_, **__):
    raise KeyboardInterrupt


def fail(*_, **__):
    raise OSError("The disk is full.")


def terminate(*_, **__):
    signal.raise_signal(signal.SIGTERM)


@pytest.mark.parametrize(("place", "stop"), [(RUN, terminate), (SWEEP, interrupt)])
def test_a_run_that_is_stopped_before_it_saves_puts_them_back(place, stop, rp_train, monkeypatch):
    rp_train(f"{SMALL} {place} model=independent")
    before = files()
    monkeypatch.setattr(rp.Raster, "split", stop)
    outcome = rp_train(f"{SMALL} {place} model=pairwise overwrite=true")
    assert outcome.code == 130
    assert outcome.err == "Interrupted. The earlier results in run are as they were.\n"
    assert files() == before


@pytest.mark.parametrize(
    ("place", "job", "stop"),
    [
        (RUN, "run", interrupt),
        (RUN, "run", fail),
        pytest.param(SWEEP, "run/0", fail, marks=pytest.mark.slow),
    ],
)
def test_they_outlast_runs_that_stop_halfway(stop, place, job, rp_train, monkeypatch):
    rp_train(f"{SMALL} {place} model=independent")
    before = files()
    with monkeypatch.context() as patch:
        patch.setattr(rp, "save", stop)
        for model in ("synchrony", "pairwise"):
            outcome = rp_train(f"{SMALL} {place} model={model} overwrite=true")
            assert "earlier results stay in run/replaced-results" in outcome.err
            assert files("run/replaced-results/1") == before
    assert rp_train("resume=run").code == 0
    assert isinstance(rp.load(f"{job}/model.pt"), rp.Pairwise)
    assert not Path("run/replaced-results").exists()


def test_a_resume_that_is_refused_leaves_a_finished_run_whole(rp_train):
    rp_train(f"{SMALL} hydra.run.dir=run model=independent")
    before = files()
    assert "abacus" in rp_train("resume=run trainer.accelerator=abacus").error
    assert files() == before
