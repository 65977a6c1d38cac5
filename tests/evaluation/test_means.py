import numpy as np
import pytest
import zoo
from mock_device import accelerator
from scipy import stats

import rp_torch as rp
from rp_torch.evaluation import feature_means


def true_means(model):
    features = model.features(zoo.every_pattern(model.n_neurons)).detach().double().numpy()
    return zoo.probabilities(model) @ features


def hooked():
    model = zoo.make("rp")
    model.register_forward_hook(lambda module, x, energy: 2 * energy)
    return model


MODELS = {
    "composite": lambda: zoo.make("composite"),
    "own_features": lambda: zoo.make("own_features"),
    "sigmoids": lambda: rp.ReshapedRP(zoo.N, 30, seed=0),
    "hooked": hooked,
}


@pytest.mark.parametrize("name", MODELS)
def test_means_are_those_of_forward_and_features(name):
    model = MODELS[name]()
    exact = feature_means(model)
    assert exact.mean == pytest.approx(true_means(model), abs=1e-5)
    assert exact.n_patterns is None
    assert np.array_equal(exact.low, exact.high)
    x = zoo.exact_sample(model, 1001)
    counted = model.features(x).detach().double().mean(0).numpy()
    assert feature_means(model, x).mean == pytest.approx(counted, abs=1e-6)


def test_intervals_are_clopper_and_pearson_s():
    x = np.arange(20)[:, None] < np.array([0, 1, 7, 20])
    means = feature_means(rp.Independent(4), x, level=0.9)
    expected = [stats.binomtest(k, 20).proportion_ci(0.9, "exact") for k in x.sum(0)]
    assert np.column_stack([means.low, means.high]) == pytest.approx(np.array(expected))
    assert means.n_patterns == 20


@pytest.mark.slow
def test_a_larger_model_is_sampled_or_summed():
    n = 21
    model, log_z = zoo.ferromagnet(n, 2.0, 0.0625)
    k = np.arange(n + 1)
    p = stats.binom.pmf(k, n, 0.5) * 2**n * np.exp(-2 * k + k * (k - 1) / 32 - log_z)
    truth = np.repeat([p @ k / n, p @ (k * (k - 1)) / (n * (n - 1))], [n, n * (n - 1) // 2])
    assert feature_means(model, exact=True).mean == pytest.approx(truth)
    drawn = feature_means(model, n_samples=20_000, level=0.9999, seed=0)
    assert ((drawn.low < truth) & (truth < drawn.high)).all()


def test_on_an_accelerator():
    for model in (zoo.make("rp", 6), rp.ReshapedRP(6, 12, seed=0)):
        truth, x = true_means(model), zoo.exact_sample(model, 50)
        expected = feature_means(model, x).mean
        with accelerator(float64=False) as device:
            assert feature_means(model.to(device)).mean == pytest.approx(truth, abs=1e-5)
            counted = feature_means(model, x.to(device)).mean
        assert counted == pytest.approx(expected, abs=1e-5)


def test_bad_requests_are_refused():
    with pytest.raises(ValueError, match="no features"):
        feature_means(zoo.Bowl(4))
    with pytest.raises(ValueError, match="at most one"):
        feature_means(rp.Independent(3), np.eye(3), exact=True)
    with pytest.raises(ValueError, match="level"):
        feature_means(rp.Independent(3), level=95)
