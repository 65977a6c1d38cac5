import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

import rp_torch as rp
from rp_torch.optim.echo.epochs import EchoFit

pytestmark = pytest.mark.usefixtures("no_report")

FIT = (
    "dataset.n_neurons=8 dataset.n_patterns=2000 model.n_projections=24 rule=echo rule.epochs=3 "
    "model.wiring=random "
    "prune=random prune.replacements_per_synapse=0.25"
)
QUICK = "dataset.n_neurons=6 dataset.n_patterns=500 model=pairwise hydra.run.dir=run"


@pytest.fixture(scope="module")
def left_alone():
    model, train = rp.RPCircuit(8, 24, seed=0), rp.data.synthetic(8, 2000, seed=0).split(seed=0)[0]
    prune = rp.optim.Pruning("random", 0.25)
    rp.fit(model, train, rule="echo", epochs=3, prune=prune, seed=0, progress=False)
    return model


def assert_is(model, folder):
    saved = rp.load(Path(folder) / "model.pt")
    torch.testing.assert_close(saved.state_dict(), model.state_dict(), rtol=0, atol=0)


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_model(left_alone, rp_train):
    script = Path(__file__).parents[2] / "train.py"
    words = f"{FIT} hydra.run.dir=run trainer.checkpoint_seconds=1e-9".split()
    with subprocess.Popen([sys.executable, script, *words], stderr=subprocess.PIPE) as process:
        while process.poll() is None and not Path("run/checkpoints/last.ckpt").exists():
            time.sleep(0.01)
        process.kill()
        assert process.stderr.read() == b""
    assert not Path("run/summary.txt").exists()
    assert rp_train("resume=run trainer.checkpoint_seconds=30").code == 0
    assert_is(left_alone, "run")


@pytest.mark.parametrize(("place", "job"), [("hydra.run.dir", ""), ("hydra.sweep.dir", "0")])
def test_ctrl_c_says_how_to_go_on(place, job, left_alone, rp_train, monkeypatch):
    step = EchoFit.step

    def interrupted_step(self):
        if self.iteration == 20:
            signal.raise_signal(signal.SIGINT)
        return step(self)

    monkeypatch.setattr(EchoFit, "step", interrupted_step)
    outcome = rp_train(f"{FIT} {'-m' * bool(job)}", f"{place}=my run")
    assert outcome.code == 130
    assert outcome.err == "Interrupted. To go on: rp-train 'resume=my run'\n"
    assert rp_train("", "resume=my run").code == 0  # from step 21: a new start would stop again
    assert_is(left_alone, Path("my run", job))
    assert "already finished" in rp_train("", "resume=my run").out


def test_a_run_cut_short_by_a_limit_says_so_and_goes_on_elsewhere(left_alone, rp_train):
    outcome = rp_train(f"{FIT} trainer.max_steps=7 hydra.run.dir=run")
    assert "did NOT converge" in outcome.out
    assert outcome.err.startswith("Warning: The trainer stopped the fit after 7 steps")
    assert rp_train("resume=run/checkpoints/last.ckpt hydra.run.dir=other").code == 0
    assert_is(left_alone, "other")
    assert json.loads(Path("run/metrics.json").read_text())["converged"] is False


@pytest.mark.slow
def test_a_search_goes_on_from_its_checkpoint(rp_train, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(rp, "save", interrupt)
        assert rp_train(f"{QUICK} model=auto").code == 130
    tried = torch.load("run/checkpoints/search.pt", weights_only=True)
    assert rp_train("resume=run hydra.run.dir=other").code == 0
    # It holds each candidate's time, which a new search would not repeat.
    assert str(torch.load("other/checkpoints/search.pt", weights_only=True)) == str(tried)


def test_other_settings_are_refused_by_name(rp_train):
    rp_train(QUICK)
    assert "another model" in rp_train("resume=run model=rp").error
    assert "another data set" in rp_train("resume=run dataset.seed=1").error
    assert "its seed is 0, not 1" in rp_train("resume=run seed=1").error


def test_a_file_may_move_but_not_change(rp_train):
    patterns = rp.data.synthetic(5, 500, seed=0).patterns.numpy()
    np.save("a.npy", patterns)
    rp_train("dataset=file dataset.path=a.npy model=pairwise hydra.run.dir=run")
    Path("a.npy").rename("b.npy")
    np.save("c.npy", patterns[::-1])
    assert "another data set" in rp_train("resume=run dataset.path=c.npy").error
    assert rp_train("resume=run dataset.path=b.npy").code == 0


class Trap:
    def __reduce__(self):
        return Path("sprung").touch, ()


def test_nothing_in_a_run_folder_is_run(rp_train):
    rp_train(QUICK)
    Path("run/summary.txt").unlink()
    torch.save({"state_dict": Trap()}, "run/checkpoints/last.ckpt")
    assert "damaged" in rp_train("resume=run").error
    Path("run/.hydra/overrides.yaml").write_text("- model._target_=builtins.print")
    assert "can run code" in rp_train("resume=run").error
    assert not Path("sprung").exists()
