import copy
import itertools

import numpy as np
import pytest
import torch
from scipy import stats

import rp_torch as rp

N = 7
EVERY = np.array(list(itertools.product([0, 1], repeat=N)), np.uint8)


def make(n_components=5, n_members=2):
    model = rp.Mixture(N, n_components, n_members=n_members, seed=0)
    with torch.no_grad():
        model.log_odds += 1.5
        model.readout.weight.normal_(generator=torch.Generator().manual_seed(0))
    rp.normalize(model)
    return model


def joint(model):
    """p(pattern, component) from the definition."""
    each = stats.bernoulli.pmf(EVERY[:, None], model.rates.double().numpy())
    return each.prod(-1) * model.gate.double().numpy()


@pytest.mark.parametrize("n_components", [1, 5, 300])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_likelihood_is_exact_on_the_kernel_and_in_torch(n_components, dtype):
    model = make(n_components).to(dtype)
    expected = np.log(joint(model).sum(1))
    assert model.normalizer.stderr == 0
    np.testing.assert_allclose(model.log_prob(EVERY), expected, atol=1e-5)
    np.testing.assert_allclose(-model(EVERY).detach() - model.normalizer.value, expected, atol=1e-5)
    assert model.log_prob(EVERY.reshape(2, -1, N)).shape == (2, 64)


def test_features_are_the_posterior_and_the_gradient_of_the_energy():
    model = make()
    posterior = joint(model) / joint(model).sum(1, keepdims=True)
    np.testing.assert_allclose(model.features(EVERY).detach(), posterior, atol=1e-6)
    model(EVERY).sum().backward()
    np.testing.assert_allclose(model.readout.weight.grad, posterior.sum(0), rtol=1e-4)
    expected = posterior.sum(0)[:, None] * model.rates.numpy() - posterior.T @ EVERY
    np.testing.assert_allclose(model.log_odds.grad, expected, atol=1e-4)


def test_samples_follow_the_model_and_the_seed():
    model = make()
    sample = model.sample(50_000, seed=0)
    assert sample.dtype == torch.uint8
    seen = np.bincount(sample.numpy() @ 2 ** np.arange(N)[::-1], minlength=2**N)
    p = joint(model).sum(1)
    assert stats.chisquare(seen, p / p.sum() * len(sample)).pvalue > 1e-3
    assert torch.equal(sample, model.sample(50_000, seed=0))


def test_annealing_agrees_with_the_closed_form():
    model = make()
    exact, annealed = model.normalizer, rp.normalize(model, "ais", seed=0, n_chains=128)
    assert abs(annealed.value - exact.value) < 4 * annealed.stderr


def test_a_saved_or_copied_mixture_is_the_same(tmp_path):
    model = make()
    rp.save(model, tmp_path / "model.pt")
    for other in (rp.load(tmp_path / "model.pt"), copy.deepcopy(model)):
        assert (other.n_components, other.n_members) == (5, 2)
        assert torch.equal(other.log_prob(EVERY), model.log_prob(EVERY))


def test_changed_or_broken_parameters_give_no_number():
    model = make()
    model.log_odds.data[3, 2] = torch.nan
    with pytest.raises(RuntimeError, match="changed since"):
        model.log_prob(EVERY)
    for use in (rp.normalize, lambda model: model.sample(1)):
        with pytest.raises(ValueError, match="NaN"):
            use(model)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"n_components": 0}, "n_components"), ({"n_members": 1.5}, "n_members"),
     ({"n_components": 10**12}, "memory")],
)  # fmt: skip
def test_bad_sizes_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        rp.Mixture(N, **options)
