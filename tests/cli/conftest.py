from typing import NamedTuple

import pytest

from rp_torch.cli import analyze, score, train
from rp_torch.report.page import Page


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def error(self):
        """The one line of a command that failed."""
        assert self.code == 1
        (line,) = self.err.splitlines()
        assert line.startswith("Error: ")
        assert "TRACEBACK" not in line  # which marks an error that no check foresaw
        return line


def command(main, capfd):
    def run(words, *more):
        try:
            main([*words.split(), *map(str, more)])
            code = 0
        except SystemExit as stop:
            code = stop.code
        return Outcome(code, *capfd.readouterr())

    return run


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RP_TORCH_TRACEBACK", raising=False)


@pytest.fixture
def rp_train(capfd):
    """Runs the command in this process. Arguments after the first may hold spaces."""
    return command(train.main, capfd)


@pytest.fixture
def rp_score(capfd):
    return command(score.main, capfd)


@pytest.fixture
def rp_analyze(capfd):
    return command(analyze.main, capfd)


@pytest.fixture
def no_report(monkeypatch):
    """Leaves out the page, which takes longer than a small fit."""
    monkeypatch.setattr("rp_torch.cli.train.results.write_page", lambda *_: Page({}, []))
