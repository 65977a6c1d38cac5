"""The commands as processes: on other Pythons, terminals, disks and clusters."""

import os
import signal
import subprocess
import sys
import textwrap
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest
import torch

import rp_torch as rp

TRAIN = "from rp_torch.cli.train import main; main()"
SCORE = "from rp_torch.cli.score import main; main()"
SMALL = ["dataset.n_neurons=8", "dataset.n_patterns=2000", "model=independent"]
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's signals")


@contextmanager
def started(code, *arguments, stderr=subprocess.PIPE, **variables):
    """A Python process, which is ended on leaving together with those that it started."""
    variables = {"PYTHONPATH": Path(rp.__file__).parents[1], "OMP_NUM_THREADS": 1} | variables
    with subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(code), *arguments],
        env=os.environ | {name: str(value) for name, value in variables.items()},
        stdout=subprocess.PIPE,
        stderr=stderr,
        encoding="utf-8",
        errors="replace",
    ) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                for member in [psutil.Process(process.pid), *descendants(process)]:
                    with suppress(psutil.NoSuchProcess):
                        member.kill()


def descendants(process):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(process.pid).children(recursive=True)
    return []


def output(code, *arguments, **variables):
    with started(code, *arguments, **variables) as process:
        out, err = process.communicate(timeout=180)
    assert process.returncode == 0, err
    return out


def within(seconds, condition):
    deadline = time.monotonic() + seconds
    while not (result := condition()) and time.monotonic() < deadline:
        time.sleep(0.1)
    return result


@pytest.mark.parametrize(
    ("code", "word"),
    [(TRAIN, "--help"), (TRAIN, "modle=rp"), (TRAIN, "dataset=file"), (SCORE, "--help")],
    ids=["help", "typo", "missing value", "help of rp-score"],
)
def test_help_and_mistakes_come_without_the_large_imports(code, word):
    watched = f"import sys\ntry:\n    {code}\nexcept SystemExit:\n    print(*sys.modules)"
    modules = set(output(watched, word).splitlines()[-1].split())
    assert "rp_torch.cli.terminal" in modules
    assert not modules & {"torch", "numba", "scipy", "matplotlib"}


def test_rp_train_starts_where_argparse_wants_help_to_be_text():
    """As it does from Python 3.14 on."""
    code = f"""
        import argparse

        def add(parser, *names, **options):
            "%" in (options.get("help") or "")
            return plain(parser, *names, **options)

        plain = argparse._ActionsContainer.add_argument
        argparse._ActionsContainer.add_argument = add
        {TRAIN}
    """
    assert "test_fraction" in output(code, "--cfg", "job")


@pytest.mark.parametrize(("encoding", "sign"), [("ascii", "+/-"), ("cp1252", "±")])
def test_what_a_stream_cannot_encode_is_spelled_out(encoding, sign, rp_train, no_report):
    with Path("out").open("w", encoding=encoding) as stream, pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        assert rp_train(" ".join(SMALL), "hydra.run.dir=λ猫").code == 0
        assert stream.errors == "strict"
    text = Path("out").read_text(encoding)
    assert f" {sign} " in text
    assert text.endswith("The results are in \\u03bb\\u732b\n")


@pytest.mark.slow
@linux_only
def test_two_processes_fit_with_a_space_in_the_temporary_folder(tmp_path):
    Path("my scratch").mkdir()
    Path("my%20scratch").touch()  # makes a URL taken for a path fail at once, not hang
    out = output(TRAIN, *SMALL, "trainer=ddp", TMPDIR=tmp_path / "my scratch")
    assert "The results are in" in out


@pytest.mark.slow
@linux_only
def test_a_preempted_job_saves_and_is_queued_again():
    """A pre-emption under submitit is SIGTERM and then SIGUSR2."""
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    sweep = ["-m", "hydra/launcher=submitit_local", "hydra.sweep.dir=sweep"]
    endless = ["model.n_projections=20", "rule=echo", "rule.epochs=100000"]
    checkpoint = Path("sweep/0/checkpoints/last.ckpt")

    def tasks():
        found = []
        for child in descendants(command):
            with suppress(psutil.NoSuchProcess):
                found += [child] * ("submitit.core._submit" in child.cmdline())
        return found

    def is_fitting():
        return any(path.stat().st_size > 200 for path in Path("sweep").glob("0/tensorboard/*"))

    with started(TRAIN, *sweep, *SMALL[:2], *endless, "trainer.checkpoint_seconds=1e6") as command:
        assert within(180, is_fitting)
        first = tasks()
        first[-1].send_signal(signal.SIGTERM)
        assert within(60, checkpoint.exists)
        assert torch.load(checkpoint, weights_only=True)["global_step"] > 0
        time.sleep(1)
        first[-1].send_signal(signal.SIGUSR2)
        assert within(60, lambda: set(tasks()) - set(first)), "it was not queued again"


@pytest.mark.slow
@linux_only
def test_a_terminal_shows_each_long_stage_and_is_left_clean():
    import pty
    import termios

    code = f"""
        import time
        from rp_torch.cli.train import split

        plain = split.target
        split.target = lambda section: time.sleep(1) or plain(section)
        {TRAIN}
    """
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    with started(code, *SMALL, stderr=terminal) as process:
        os.close(terminal)
        shown = b""
        with suppress(OSError):  # the process has ended
            while chunk := os.read(screen, 4096):
                shown += chunk
        os.close(screen)
        assert process.wait() == 0
    for stage in (b"Starting: 00:0", b"Reading the recording: 00:0", b"Fitting:"):
        assert stage in shown
    assert not shown.split(b"\r")[-2].strip()
