import numpy as np
import pytest
import torch
import zoo
from mock_device import accelerator
from scipy import stats

import rp_torch as rp
from rp_torch.evaluation import feature_means
from rp_torch.optim import fit_means

QUIET = {"seed": 0, "progress": False}


def true_means(model):
    features = model.features(zoo.every_pattern(model.n_neurons)).double().numpy()
    return zoo.probabilities(model) @ features


@pytest.mark.parametrize("name", ["independent", "synchrony", "kpairwise", "rp", "own_features"])
def test_the_means_of_a_model_give_that_model_back(name):
    truth, model = zoo.make(name, 7), zoo.ALL[name](7)
    assert fit_means(model, true_means(truth), **QUIET).converged
    p = model.log_prob(zoo.every_pattern(7)).exp().numpy()
    assert p == pytest.approx(zoo.probabilities(truth), abs=1e-5)


def test_the_means_of_data_give_the_fit_to_that_data():
    data = zoo.exact_sample(zoo.make("parity", 7), 3000)
    a, b = rp.Pairwise(7), rp.Pairwise(7)
    rp.fit(a, data, l2=5, **QUIET)
    means = feature_means(b, data)
    fit_means(b, means.mean, n_patterns=means.n_patterns, l2=5, **QUIET)
    assert b.readout.weight.tolist() == pytest.approx(a.readout.weight.tolist(), abs=2e-3)


@pytest.mark.slow
def test_a_sampled_fit_agrees_with_a_closed_form():
    n, size = 30, 20_000
    truth, log_z = zoo.ferromagnet(n, 2.5, 0.125)
    k = np.arange(n + 1)
    p = stats.binom.pmf(k, n, 0.5) * 2**n * np.exp(-2.5 * k + k * (k - 1) / 16 - log_z)
    means = np.repeat([p @ k / n, p @ (k * (k - 1)) / (n * (n - 1))], [n, n * (n - 1) // 2])
    model = rp.Pairwise(n)
    assert fit_means(model, means, n_patterns=size, **QUIET).converged
    truth.normalizer = rp.Estimate(log_z, 0)
    gap = rp.evaluation.kl_divergence(truth, model, seed=0)
    assert gap.value < len(means) / (2 * size) + 3 * gap.stderr  # what so much data would leave


@pytest.mark.parametrize("means", [[0.1, 0.1, 0.2], [0.9, 0.9, 0.1], [0.1, 0.1, 0.101]])
@pytest.mark.parametrize("l2", [None, 0])
def test_impossible_means_do_not_converge(means, l2):
    with pytest.warns(rp.errors.ConvergenceWarning):
        assert not fit_means(rp.Pairwise(2), means, l2=l2, **QUIET).converged


def test_means_on_the_edge_are_possible():
    model = rp.Pairwise(2)
    model.unit_ids = ("a", "b")
    assert fit_means(model, torch.tensor([0.25, 0.5, 0]), **QUIET).converged
    assert zoo.probabilities(model) == pytest.approx([0.25, 0.5, 0.25, 0], abs=1e-5)
    assert model.unit_ids == ("a", "b")


def test_on_an_accelerator():
    truth, model = zoo.make("pairwise", 4), rp.Pairwise(4)
    means = torch.tensor(true_means(truth)).float()
    with accelerator(float64=False) as device:
        assert fit_means(model.to(device), means.to(device), **QUIET).converged
        weights = model.readout.weight.tolist()
    assert weights == pytest.approx(truth.readout.weight.tolist(), abs=1e-3)


@pytest.mark.parametrize(
    ("model", "means", "options", "words"),
    [
        (rp.Pairwise(2), [0.1, 0.1], {}, "3 of them"),
        (rp.Pairwise(2), [5, 8, 1], {}, "from 0 to 1"),
        (rp.Pairwise(2), [0.1, np.nan, 0], {}, "finite"),
        (rp.Pairwise(2), [0.1, 0.1, 0], {"rule": "echo"}, "no option"),
        (rp.Pairwise(2), feature_means(rp.Pairwise(2)), {}, "means alone"),
        (rp.Mixture(2), [0.1, 0.1], {}, "fixed 0/1 features"),
        (zoo.Bowl(3), [0.1], {}, "fixed 0/1 features"),
    ],
)
def test_bad_requests_are_refused(model, means, options, words):
    with pytest.raises(ValueError, match=words):
        fit_means(model, means, **options)
