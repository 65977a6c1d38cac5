"""`model.given` and `rp.losses.conditional` are held to enumeration and to autograd."""

import math

import pytest
import torch
import zoo
from torch.distributions import Bernoulli, kl_divergence
from torch.nn.functional import binary_cross_entropy_with_logits

import rp_torch as rp
from rp_torch.errors import NormalizerWarning

every_model = pytest.mark.parametrize("name", zoo.EVERY)


def random_logits(*shape, scale=1.0):
    return (scale * torch.randn(shape, generator=torch.manual_seed(0))).requires_grad_()


def slopes(value, logits, model):
    learned = [parameter for parameter in model.parameters() if parameter.requires_grad]
    return torch.cat([g.flatten() for g in torch.autograd.grad(value, [logits, *learned])])


@every_model
@pytest.mark.parametrize("n", [7, 13])  # closed forms take over above 12
def test_values_and_gradients_are_those_of_enumeration(name, n):
    model, logits, x = zoo.make(name, n), random_logits(2, 3, n), zoo.every_pattern(n)
    distribution, rows = model.given(logits), torch.tensor([[5, 90, 3], [0, 127, 64]])
    truth = zoo.log_probs(model, logits)
    for found, expected in [
        (distribution.log_prob(x[rows]), truth.gather(2, rows[..., None])[..., 0]),
        (distribution.mean, zoo.log_probs(model, logits).exp() @ x.double()),
        (distribution.log_normalizer.value, (logits @ x.T - model(x)).logsumexp(2)),
    ]:
        assert found.dtype == torch.float32
        assert torch.allclose(found, expected.float(), atol=2e-5)
        both = (slopes(value.square().sum(), logits, model) for value in (found, expected))
        torch.testing.assert_close(*both, atol=2e-3, rtol=1e-3)
    assert not distribution.log_normalizer.stderr.any()


def test_it_is_a_distribution():
    distribution = zoo.make("rp").given(random_logits(3, 1, zoo.N))
    assert isinstance(distribution, torch.distributions.Distribution)
    assert (distribution.batch_shape, distribution.event_shape) == ((3, 1), (zoo.N,))
    wide = distribution.expand((2, 3, 4))
    sample = wide.sample((5,))
    assert sample.shape == (5, 2, 3, 4, zoo.N)
    assert wide.support.check(sample).all()
    assert wide.mean.shape == wide.variance.shape == (2, 3, 4, zoo.N)
    assert torch.equal(wide.log_prob(sample), distribution.log_prob(sample))
    total = distribution.log_prob(distribution.enumerate_support()).exp().sum(0)
    assert torch.allclose(total, torch.ones(3, 1))
    assert zoo.make("rp").given().sample().shape == (zoo.N,)


@pytest.mark.parametrize(("name", "n"), [("rp", 7), ("mixture", 13), ("synchrony", 13)])
def test_samples_follow_each_rows_logits(name, n):
    model, logits = zoo.make(name, n), random_logits(2, n, scale=2)
    sample = model.given(logits, seed=0).sample((6000,))
    for row, p in enumerate(zoo.log_probs(model, logits).detach().exp().numpy()):
        assert zoo.chi_square_p(sample[:, row], p) > 1e-3


def test_extreme_logits_and_energies_lose_nothing():
    model, logits = zoo.make("pairwise"), random_logits(4, zoo.N, scale=500)
    model.readout.weight.data *= 400
    found = model.given(logits).log_prob(zoo.every_pattern(zoo.N)[:, None]).T
    assert torch.allclose(found.double(), zoo.log_probs(model, logits), atol=1e-2)
    assert slopes(found.amax(1).sum(), logits, model).isfinite().all()


def test_infinite_logits_clamp():
    model, x = zoo.make("rp"), zoo.every_pattern(zoo.N)
    distribution = model.given(torch.tensor([math.inf, -math.inf] + [0.0] * 8), seed=0)
    allowed = (x[:, 0] == 1) & (x[:, 1] == 0)
    expected = torch.where(allowed, -model(x), -math.inf).log_softmax(0)
    assert torch.allclose(distribution.log_prob(x), expected, atol=1e-5)
    assert distribution.sample((50,))[:, :2].unique(dim=0).tolist() == [[1, 0]]


@pytest.fixture(scope="module")
def past_the_switch():
    """A circuit of 21 neurons, logits, and the true log Z, means and feature means."""
    model, logits = zoo.make("rp", 21), random_logits(8, 21).detach()
    truth = rp.normalization.partition.Enumerated(model)
    log_z = truth.log_z(logits.double())[0]
    features = -torch.autograd.grad(log_z.mean(), model.readout.weight)[0]
    return model, logits, log_z.detach(), truth.mean(logits.double()).detach(), features


def test_estimates_and_their_gradients_lie_within_their_errors(past_the_switch):
    model, logits, log_z, means, features = past_the_switch
    logits = logits.clone().requires_grad_()
    distribution = model.given(logits, seed=0)
    value, stderr = distribution.log_normalizer
    assert ((stderr > 0) & (stderr < 0.02)).all()
    assert ((value - log_z).abs() < 4 * stderr).all()
    error = 1.25 * 0.5 / 2048**0.5  # of a mean of 0s and 1s over chains with unequal weights
    by_logits, by_readout = torch.autograd.grad(value.sum(), [logits, model.readout.weight])
    assert (by_logits - means).abs().max() < 4 * error
    assert (by_readout / 8 + features).abs().max() < 4 * error / 8**0.5
    assert torch.allclose(distribution.mean, by_logits, atol=1e-5)
    assert (distribution.sample((2000,)).mean(0) - means).abs().max() < 4 * 0.5 / 2000**0.5


def test_stated_errors_cover_the_truth_even_with_few_chains(past_the_switch):
    model, logits, log_z, _, _ = past_the_switch
    rows = logits.repeat(100, 1).requires_grad_()  # so that equal rows are annealed apart
    value, stderr = (t.detach() for t in model.given(rows, n_chains=32, seed=0).log_normalizer)
    errors = value - log_z.repeat(100)
    covered = (errors.abs() < 2.04 * stderr).double().mean()  # Student's, for 31 degrees
    assert abs(covered - 0.95) < 4 * (0.95 * 0.05 / 800) ** 0.5
    assert errors.mean().abs() < 4 * errors.std() / 800**0.5


def test_an_estimate_follows_the_model():
    model = zoo.make("high_order", 24)
    distribution = model.given(n_chains=64, seed=0)
    assert distribution.log_normalizer.value == distribution.log_normalizer.value
    model.readout.weight.data.zero_()
    value, stderr = distribution.log_normalizer
    assert abs(value - 24 * math.log(2)) < 4 * stderr + 1e-5


def test_a_mode_that_annealing_may_miss_warns():
    with pytest.warns(NormalizerWarning, match="another mode"):
        assert zoo.ferromagnet(30, 7.2, 0.5)[0].given(n_chains=64, seed=0).log_normalizer


@pytest.mark.parametrize(
    ("logits", "message"),
    [
        (torch.zeros(4, 9), r"\[\.\.\., 10\].*\(4, 9\)"),
        (torch.zeros(10, device="meta"), "cpu, got meta"),
        (torch.full((10,), math.nan), "NaN"),
        (torch.zeros(3, 10), r"\(3, 10\)"),
    ],
)
def test_wrong_logits_are_named(logits, message):
    model, x = zoo.make("rp"), torch.zeros(4, 10)
    with pytest.raises(ValueError, match=message):
        model.given(logits).log_prob(x)
    with pytest.raises(ValueError, match=message):
        rp.losses.conditional(model, x, logits)


@every_model
def test_the_loss_is_stationary_at_the_true_distribution(name):
    model, logits, x = zoo.make(name, 4 + 2), random_logits(6), zoo.every_pattern(6)
    p = zoo.log_probs(model, logits).exp().detach()

    def expected_loss(logits):
        return p @ torch.stack([rp.losses.conditional(model, row, logits) for row in x]).double()

    best = expected_loss(logits)
    assert expected_loss(logits + 0.2) > best
    assert slopes(best, logits, model).abs().max() < 1e-5


def test_without_an_energy_the_loss_is_binary_cross_entropy():
    logits, x = random_logits(5, 7, 30), rp.data.synthetic(30, 35).patterns.view(5, 7, 30).float()
    expected = 30 * binary_cross_entropy_with_logits(logits, x)
    assert torch.allclose(rp.losses.conditional(rp.RPCircuit(30, 90, seed=0), x, logits), expected)


def test_a_random_choice_of_neurons_stands_for_all():
    logits, x = random_logits(8, 100), rp.data.synthetic(100, 8).patterns
    own, declared = zoo.make("own_features", 100), zoo.make("own_thresholds", 100)
    torch.manual_seed(0)
    losses = torch.stack([rp.losses.conditional(own, x, logits) for _ in range(50)])
    whole = rp.losses.conditional(declared, x, logits)
    assert abs(losses.mean() - whole) < 4 * losses.std() / 50**0.5


def entropy_and_divergence(log_p, log_q):
    p = log_p.exp()
    return -(p * log_p).sum(-1), (p * (log_p - log_q)).sum(-1)


@pytest.mark.parametrize(("name", "n"), [("rp", 7), ("own_energy", 7), ("mixture", 13)])
def test_mode_entropy_and_divergence_are_those_of_enumeration(name, n):
    model, other, logits = zoo.make(name, n), zoo.make("pairwise", n), random_logits(2, 3, n)
    p, q = model.given(logits), other.given(-logits[0])
    best = zoo.every_pattern(n)[zoo.log_probs(model, logits).argmax(-1)]
    assert torch.equal(p.expand((4, 2, 3)).mode, best.expand(4, -1, -1, -1))
    found = torch.stack([p.entropy(), kl_divergence(p, q)])
    truth = zoo.log_probs(model, logits), zoo.log_probs(other, -logits[0])
    expected = torch.stack(entropy_and_divergence(*truth)).float()
    torch.testing.assert_close(found, expected)
    both = torch.nn.ModuleList([model, other])
    gradients = (slopes(value.square().sum(), logits, both) for value in (found, expected))
    torch.testing.assert_close(*gradients, atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize("n", [6, 30])
def test_independent_neurons_have_the_mode_entropy_and_divergence_of_bernoulli(n):
    model, logits = zoo.make("independent", n), random_logits(3, n)
    p, q = model.given(logits, n_chains=32, seed=0), model.given()
    a, b = (Bernoulli(logits=odds - model.readout.weight) for odds in (logits, 0 * logits))
    assert torch.equal(p.mode, a.mode)
    torch.testing.assert_close(p.entropy(), a.entropy().sum(-1))
    torch.testing.assert_close(kl_divergence(p, q), kl_divergence(a, b).sum(-1))


@pytest.mark.parametrize("n", [6, 24])
def test_clamped_neurons_have_no_entropy(n):
    logits = torch.zeros(n)
    logits[:2] = torch.tensor([math.inf, -math.inf])
    clamped, free = rp.Independent(n).given(logits, n_chains=64), rp.Independent(n).given()
    assert clamped.mode[:2].tolist() == [1, 0]
    assert clamped.entropy().item() == pytest.approx((n - 2) * math.log(2), abs=1e-4)
    assert kl_divergence(clamped, free).item() == pytest.approx(2 * math.log(2), abs=1e-4)
    assert kl_divergence(clamped, clamped) == 0
    assert kl_divergence(free, clamped) == math.inf
    with pytest.raises(ValueError, match="same neurons"):
        kl_divergence(free, rp.Independent(n + 1).given())


def test_searched_modes_and_estimated_entropies_agree_with_enumeration(monkeypatch):
    model, other, logits = zoo.make("rp", 14), zoo.make("pairwise", 14), random_logits(32, 14)

    def results():
        p = model.given(logits, n_chains=256, seed=0)
        values = torch.stack([p.entropy(), kl_divergence(p, other.given())])
        return p.mode, values.detach(), slopes(values.sum(), logits, model)

    mode, expected, gradient = results()
    monkeypatch.setattr(rp.models.distribution, "MOST_ENUMERATED", 0)
    searched, found, estimated = results()
    assert torch.equal(searched, mode)
    errors = found - expected  # the rows have chains of their own, but share the other's log Z
    assert (errors.mean(1).abs() < 4 * errors.std(1) / 32**0.5 + 0.02).all()
    assert 0 < errors.std(1).max() < 0.2
    assert (estimated - gradient).norm() < 0.2 * gradient.norm()


def test_rsample_draws_patterns_with_the_gradient_of_the_mean():
    model, logits, weights = zoo.make("rp", 7), random_logits(3, 7), torch.arange(7.0)
    x = model.given(logits, seed=0).rsample((2,))
    assert torch.equal(x, model.given(logits, seed=0).sample((2,)))
    mean = zoo.log_probs(model, logits).exp().float() @ zoo.every_pattern(7)
    both = (slopes((value @ weights).sum(), logits, model) for value in (x.mean(0), mean))
    torch.testing.assert_close(*both, atol=1e-4, rtol=1e-4)
