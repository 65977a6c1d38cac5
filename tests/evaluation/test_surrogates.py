import numpy as np
import pytest
import torch
import zoo
from mock_device import accelerator
from scipy import stats

import rp_torch as rp
from rp_torch.evaluation import surrogate_test


def untied(n_patterns, n_neurons):
    """Statistics with no ties: of single bins, of pairs of neurons, and of successive bins."""
    weights = np.random.default_rng(0).random((n_patterns, n_neurons))

    def statistic(raster):
        x = (raster.patterns.numpy() * weights).sum(1)
        return [x.mean(), x.var(), x[1:] @ x[:-1]]

    return statistic


def uniformity(pvalues, n_surrogates):
    ranks = np.rint(np.array(pvalues) * (n_surrogates + 1)).astype(int) - 1
    return min(stats.chisquare(np.bincount(r, minlength=n_surrogates + 1))[1] for r in ranks.T)


@pytest.mark.parametrize("alternative", ["greater", "less"])
def test_p_values_are_uniform_under_the_null(known, alternative):
    rng, statistic = np.random.default_rng(0), untied(50, 6)
    options = {"n_surrogates": 9, "alternative": alternative}
    pvalues = [
        surrogate_test(known.model, known.draw(50, rng), statistic, seed=seed, **options).pvalue
        for seed in range(1, 301)
    ]
    assert uniformity(pvalues, 9) > 0.001


@pytest.mark.slow
def test_they_are_uniform_for_surrogates_from_chains():
    n, rng, statistic = 24, np.random.default_rng(0), untied(100, 24)
    model, log_z = zoo.ferromagnet(n, 2.0, 0.125)
    k = np.arange(n + 1)
    p = stats.binom.pmf(k, n, 0.5) * 2**n * np.exp(-2 * k + k * (k - 1) / 16 - log_z)
    pvalues = []
    for seed in range(100):
        data = rng.permuted(k[:-1] < rng.choice(k, (100, 1), p=p), axis=1)
        options = {"n_surrogates": 4, "alternative": "greater", "seed": seed}
        pvalues.append(surrogate_test(model, data, statistic, **options).pvalue)
    assert uniformity(pvalues, 4) > 0.001


def test_ties_count_against_the_finding():
    def spikes(raster):
        return raster.patterns.sum()

    data, n = np.arange(10)[:, None] < 7, 3999
    for alternative in ("greater", "less", "two-sided"):
        test = surrogate_test(
            rp.Independent(1), data, spikes, n_surrogates=n, alternative=alternative, seed=0
        )
        truth = stats.binomtest(7, 10, alternative=alternative).pvalue
        assert test.pvalue == pytest.approx(truth, abs=4 / n**0.5)
    assert (test.observed, test.null.shape) == (7, (n,))
    assert surrogate_test(rp.Independent(1), data, lambda raster: 0, n_surrogates=9).pvalue == 1


def test_surrogates_keep_the_context_and_follow_a_hook_and_the_seed():
    raster = rp.Raster(np.zeros((40, 3)), trials=np.arange(40) // 10, unit_ids=list("abc"))
    model, seen = rp.Independent(3), []
    model.register_forward_hook(lambda module, x, energy: energy - 50 * x[0][..., 1])

    def statistic(raster):
        seen.append(raster)
        return raster.patterns.sum(0)

    test = surrogate_test(model, raster, statistic, n_surrogates=19, seed=0)
    assert (test.null[:, 1] == 40).all()
    assert all(np.array_equal(x.trials, raster.trials) and x.unit_ids[0] == "a" for x in seen)
    again = surrogate_test(model, raster, statistic, n_surrogates=19, seed=0)
    assert np.array_equal(test.null, again.null)


@pytest.mark.parametrize("n", [6, 21])
def test_on_an_accelerator(n):
    def rate(raster):
        return raster.patterns.to(device).float().mean()

    with accelerator(float64=False) as device:
        model = rp.Independent(n).to(device)
        test = surrogate_test(model, torch.ones(30, n), rate, n_surrogates=19, seed=0)
    assert test.pvalue == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("statistic", "words"),
    [
        (lambda raster: np.nan, "NaN"),
        (lambda raster: None, "numbers"),
        (lambda raster: raster.patterns.nonzero(), "shape"),
        ("mean", "function"),
    ],
)
def test_a_bad_statistic_is_refused(statistic, words):
    with pytest.raises(ValueError, match=words):
        surrogate_test(rp.Independent(3), np.eye(3), statistic, seed=0)


def test_a_conditional_model_is_a_null_with_its_context():
    def with_stimulus(raster):
        return raster.patterns.numpy()[raster.covariates["stimulus"] == 1].mean()

    rng, stimulus = np.random.default_rng(0), np.arange(2000) // 10 % 2
    train, test = (
        rp.Raster(rng.random((len(s), 3)) < 0.1 + 0.5 * s[:, None]).with_covariates(stimulus=s)
        for s in (stimulus, stimulus[:200])
    )
    tuned, blind = rp.Conditional(None, rp.drives.Tuning(3, "stimulus")), rp.Independent(3)
    pvalues = []
    for model in (tuned, blind):
        rp.fit(model, train, seed=0, progress=False)
        pvalues.append(surrogate_test(model, test, with_stimulus, n_surrogates=99, seed=0).pvalue)
    assert pvalues[0] > 0.05 > pvalues[1]
