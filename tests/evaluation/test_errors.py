import numpy as np
import pytest
from scipy import stats

import rp_torch as rp
from rp_torch import evaluation
from rp_torch.evaluation.errors import Blocks, blocks_of, jackknife, mean_of

BINS = 40


def stated_errors(raster, model, other):
    result, seen = rp.evaluate(model, raster), evaluation.empirical_distribution(raster)
    matches = result.rates(), result.synchrony(), result.correlations()
    estimates = (
        result,
        evaluation.compare(model, other, raster),
        evaluation.entropy(seen),
        evaluation.kl_divergence(seen, other),
        evaluation.js_divergence(seen, other),
    )
    return np.concatenate([[e.stderr for e in estimates], *(m.data_stderr for m in matches)])


@pytest.mark.parametrize("n_trials", [4, 96, 300])
@pytest.mark.parametrize("given", [(), ("labels",), ("times",), ("labels", "times")])
def test_no_error_depends_on_the_order_of_trials(known, other, n_trials, given):
    rng, labels = np.random.default_rng(0), np.arange(n_trials) * 8 // n_trials
    length = max(BINS, 2000 // n_trials)
    x = rng.random((n_trials, length, 6)) < (0.03 + 0.04 * labels)[:, None, None]
    x[rng.random(n_trials) < 0.1] = 0  # trials that only their labels tell apart
    errors = []
    for order in (np.arange(n_trials), rng.permutation(n_trials)):
        about = {
            "labels": labels[order].repeat(length),
            "times": (order[:, None] * length + np.arange(length)).ravel(),
        }
        raster = rp.Raster(
            x[order].reshape(-1, 6),
            trials=np.arange(n_trials).repeat(length),
            **{key: about[key] for key in given},
        )
        errors.append(stated_errors(raster, known.model, other.model))
    assert errors[0] == pytest.approx(errors[1], rel=1e-6)


def test_independent_blocks_give_students_interval():
    values = np.random.default_rng(0).normal(size=(10, 7))
    mean = mean_of(values.ravel(), Blocks(np.arange(10).repeat(7)))
    _, high = stats.t.interval(0.95, 9, scale=stats.sem(values.mean(1)))
    assert stats.norm.ppf(0.975) * mean.stderr == pytest.approx(high)


def test_labels_give_the_error_of_a_stratified_mean():
    rng, labels = np.random.default_rng(0), np.arange(4).repeat(6)
    values = rng.normal(10 * labels)
    raster = rp.Raster(rng.random((24, 3)) < 0.5, trials=np.arange(24), labels=labels)
    mean = mean_of(values, blocks_of(raster))
    assert mean.variance == pytest.approx(values.reshape(4, 6).var(1, ddof=1).mean() / 24)
    assert mean.dof == pytest.approx(20)


def test_the_jackknife_of_a_ratio_is_the_textbook_one():
    a, b = np.random.default_rng(0).uniform(1, 2, (2, 12))
    without = (a.sum() - a) / (b.sum() - b)
    ratio = jackknife(a.sum() / b.sum(), without, Blocks(np.arange(12)))
    assert ratio.variance == pytest.approx(11 * without.var())


def test_a_likelihood_of_trials_sorted_by_label_has_the_error_of_shuffled_ones():
    rng, n, labels = np.random.default_rng(0), 10, np.arange(8).repeat(12)
    x = rng.random((len(labels), BINS, n)) < (0.03 + 0.04 * labels)[:, None, None]
    model, trials, errors = rp.Independent(n), np.arange(len(labels)).repeat(BINS), []
    rp.fit(model, x.reshape(-1, n), seed=0, progress=False)
    for order in (np.arange(len(labels)), rng.permutation(len(labels))):
        raster = rp.Raster(
            x[order].reshape(-1, n), trials=trials, labels=labels[order].repeat(BINS)
        )
        errors.append(rp.evaluate(model, raster).stderr)
    assert errors[0] == pytest.approx(errors[1])


def test_the_copies_of_a_bin_in_overlapping_trials_share_a_block():
    rng, size = np.random.default_rng(0), 3000
    x = rng.random((size, 2)) < 0.3
    rows = (rng.integers(size - 800, size=(12, 1)) + np.arange(800)).ravel()
    raster = rp.Raster(x[rows], times=0.05 * rows, bin_size=0.05, trials=np.arange(12).repeat(800))
    numbers = blocks_of(raster).numbers
    assert len(set(zip(rows, numbers, strict=True))) == len(set(rows))
    assert numbers.max() > 8
