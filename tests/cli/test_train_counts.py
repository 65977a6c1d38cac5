"""`counts=true` on the command line."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

FILE = "dataset=file dataset.path=counts.npy model=independent"


@pytest.fixture
def counts():
    counts = np.random.default_rng(0).poisson([1, 2, 3], (800, 3))
    np.save("counts.npy", counts)
    return counts


def test_a_run_of_counts_reports_and_scores_them(rp_train, rp_score, counts):
    outcome = rp_train(f"{FILE} counts=true hydra.run.dir=run")
    assert "bits per spike" in outcome.out
    assert "The model describes spike counts" in Path("run/report.html").read_text("utf-8")
    assert json.loads(Path("run/metrics.json").read_text("utf-8"))["counts"]
    rows = rp_score("run counts.npy").out.splitlines()[1:]
    expected = -stats.poisson.logpmf(counts, [1, 2, 3]).sum(1).mean()
    assert_allclose(np.mean([float(row.split(",")[2]) for row in rows]), expected, atol=0.02)
    assert "its counts is True" in rp_train("resume=run counts=false").error


def test_a_sweep_does_not_rank_counts_against_patterns(rp_train, counts, no_report):
    out = rp_train(f"-m {FILE} counts=false,true hydra.sweep.dir=sweep").out
    assert out.count("add counts=true") == 1
    assert "so the jobs are not ranked" in out
