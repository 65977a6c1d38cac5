"""Models of spike counts, against enumeration, scipy and scikit-learn."""

import itertools

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import PoissonRegressor

import rp_torch as rp
from rp_torch.models.drives import Constant, History, Tuning
from rp_torch.models.observations import COUNTS

GRID = np.array(list(itertools.product(range(30), repeat=3)))


def counted(n_bins, n_neurons, rate=1.5):
    rng = np.random.default_rng(0)
    side = rng.integers(3, size=n_bins)
    rates = rate * np.exp(rng.normal(0, 0.5, (3, n_neurons)))
    raster = rp.Raster(rng.poisson(rates[side]), bin_size=0.05, trials=np.arange(n_bins) // 20)
    return raster.with_covariates(side=np.array(["a", "b", "c"])[side])


def enumerated(model, raster):
    """log p of every row of GRID in each bin, straight from the definition."""
    rates = model.logits(raster).double().exp().numpy()
    energies = model.model(torch.from_numpy(GRID > 0).float()).detach().numpy()
    weights = stats.poisson.logpmf(GRID, rates[:, None]).sum(2) - energies
    return torch.from_numpy(weights).log_softmax(1).numpy()


@pytest.fixture
def coupled(scramble):
    raster = counted(12, 3)
    model = rp.Conditional(rp.Pairwise(3), History(3, (1, 3)), Tuning(3, "side"), counts=True)
    scramble(model, raster, 0.1).model.readout.weight.data.mul_(12)
    assert model.logits(raster).exp().max() < 7  # so that GRID leaves out nothing of weight
    return model, raster


def test_the_likelihood_and_moments_are_those_of_enumeration(coupled):
    model, raster = coupled
    table, given = enumerated(model, raster), model.given(raster)
    expected = table[np.arange(12), raster.counts.numpy() @ [900, 30, 1]]
    assert_allclose(model.log_prob(raster), expected, atol=1e-4)
    assert_allclose(given.log_prob(raster).detach(), expected, atol=1e-4)
    mean = np.exp(table) @ GRID
    assert_allclose(given.mean.detach(), mean, atol=1e-4)
    assert_allclose(given.variance.detach(), np.exp(table) @ GRID**2 - mean**2, atol=1e-3)
    with pytest.raises(ValueError, match="whole numbers"):
        given.log_prob(raster.counts / 2)


def test_samples_follow_the_enumerated_distribution(coupled):
    model, raster = coupled
    first = raster[:1]
    expected = 20_000 * np.exp(enumerated(model, first)[0])
    alike = rp.Raster(np.zeros((20_000, 3)), trials=np.arange(20_000))
    alike = alike.with_covariates(side=first.covariates["side"].repeat(20_000))
    sampled = model.given(first, seed=0).sample([20_000])[:, 0]
    for drawn in (sampled, model.simulate(alike, seed=0).counts):
        seen = np.bincount(drawn.long().numpy() @ [900, 30, 1], minlength=len(GRID))
        common = expected > 10
        squares = np.square(seen - expected)[common] / expected[common]
        assert stats.chi2.sf(squares.sum(), common.sum()) > 1e-3


def test_an_annealed_likelihood_of_counts_is_right_at_low_and_high_rates():
    rates, energy = np.geomspace(0.01, 60, 24), rp.RPCircuit(24, 10, seed=0)
    energy.readout.weight.data.normal_(0, 0.5, generator=torch.Generator().manual_seed(0))
    model = rp.Conditional(energy, counts=True)
    model.drives[0].bias.data.copy_(torch.from_numpy(np.log(rates)))
    draws = np.random.default_rng(0).poisson(rates, (50_000, 24))
    energies = energy(torch.from_numpy(draws > 0).float()).detach().numpy()
    log_z = np.log(np.exp(-energies).mean())
    expected = stats.poisson.logpmf(draws[:20], rates).sum(1) - energies[:20] - log_z
    assert_allclose(model.log_prob(rp.Raster(draws[:20])), expected, atol=0.03)


def test_the_log_odds_are_right_at_both_ends():
    logits = torch.tensor([-200.0, -30, -19, -1, 2, 7], requires_grad=True)
    log_odds = COUNTS.log_odds(logits)
    expected = [*np.log(np.expm1(np.exp([-200, -30, -19, -1, 2]))), np.exp(7)]
    assert_allclose(log_odds.detach(), expected, rtol=1e-6)
    assert_allclose(torch.autograd.grad(log_odds.sum(), logits)[0][:3], 1, rtol=1e-5)


def test_history_reads_the_logarithm_of_counts(scramble):
    raster = counted(40, 9, rate=4)
    model = scramble(rp.Conditional(None, drive := History(9, (1, 3)), counts=True), raster)
    levels, filters = np.log2(1.0 + raster.counts.numpy()), drive.filters().numpy()
    expected = [
        sum((levels[t - k] @ filters[k - 1] for k in range(1, min(t % 20, 3) + 1)), np.zeros(9))
        for t in range(40)
    ]
    assert_allclose(model.logits(raster) - drive.bias.detach(), expected, atol=1e-4)


def test_without_an_energy_the_fit_is_poisson_regression():
    raster = counted(1500, 9)
    model = rp.Conditional(None, History(9, (1, 2)), Tuning(9, "side"), counts=True)
    assert rp.fit(model, raster, l2=0, seed=0, progress=False).converged
    counts, depth = raster.counts.numpy(), np.arange(1500)[:, None] % 20
    levels = np.log2(1.0 + np.minimum(counts, np.sort(counts, axis=0)[1349]))
    past = [np.roll(levels, lag, axis=0) * (depth >= lag) for lag in (1, 2)]
    design = np.column_stack([*past, raster.covariates["side"][:, None] == ["a", "b"]])
    glm = PoissonRegressor(alpha=0, solver="newton-cholesky")
    rates = np.column_stack([glm.fit(design, y).predict(design) for y in raster.counts.numpy().T])
    assert_allclose(model.logits(raster), np.log(rates), atol=0.01)
    expected = stats.poisson.logpmf(raster.counts, rates).sum(1).mean()
    assert_allclose(model.log_prob(raster).mean(), expected, atol=1e-3)


def test_a_fit_finds_the_interactions_of_counts(scramble):
    raster = counted(6000, 4)
    true = scramble(rp.Conditional(rp.Pairwise(4), Tuning(4, "side"), counts=True), raster, 0.4)
    true.model.readout.weight.data.mul_(3)
    train, test = true.simulate(raster, seed=0).split(seed=0)
    gaps = []
    for energy in (None, rp.Pairwise(4)):
        model = rp.Conditional(energy, Tuning(4, "side"), counts=True)
        assert rp.fit(model, train, seed=0, progress=False).rms_error < 3
        gaps.append(rp.evaluation.compare(true, model, test).value)
    assert gaps[1] < 0.015 < 0.05 < gaps[0]


def test_a_saved_model_still_describes_counts(coupled, tmp_path):
    model, raster = coupled
    rp.save(model, tmp_path / "model.pt")
    assert torch.load(tmp_path / "model.pt")["version"] >= 3
    assert torch.equal(rp.load(tmp_path / "model.pt").log_prob(raster), model.log_prob(raster))
    patterns = rp.Conditional(rp.Pairwise(3), History(3, (1, 3)), Tuning(3, "side"))
    with pytest.raises(ValueError, match="counts=True"):
        rp.load(tmp_path / "model.pt", into=patterns)


def test_counts_that_explode_are_reported():
    model = rp.Conditional(None, drive := History(2, (1,)), counts=True)
    drive.own.data[0, 1] = 1.5
    with pytest.warns(rp.errors.ResultWarning, match="ran away") as caught:
        model.simulate(rp.Raster(np.full((200, 2), 2)), seed=0)
    assert caught[0].message.units == (1,)


@pytest.mark.filterwarnings("ignore:The simulation ran away")
def test_the_ceiling_of_history_keeps_bursts_from_exploding(tmp_path):
    rng = np.random.default_rng(0)
    gains = np.exp(rng.normal(-1.5, 1, (150, 4))).repeat(40, axis=0)
    raster = rp.Raster(rng.poisson(gains))
    model = rp.Conditional(None, History(4, coupled=False), counts=True)
    rp.fit(model, raster, seed=0, progress=False)
    rp.save(model, tmp_path / "model.pt")
    loaded = rp.load(tmp_path / "model.pt")
    assert torch.equal(loaded.logits(raster), model.logits(raster))
    assert loaded.simulate(raster[:1500], seed=0).counts.max() <= 2 * raster.counts.max()
    loaded.drives[0].ceiling = None
    assert loaded.simulate(raster[:1500], seed=0).counts.max() > 100 * int(raster.counts.max())


def test_bits_per_spike_are_the_gain_over_the_mean_rates(coupled):
    model, raster = coupled
    counts, x = raster.counts.numpy(), raster.patterns.numpy()
    result = rp.evaluate(model, raster, seed=0)
    gain = result.log_probs.sum() - stats.poisson.logpmf(counts, counts.mean(0)).sum()
    assert_allclose(result.bits_per_spike, gain / counts.sum() / np.log(2))
    assert result.rates().model.max() <= 1

    binary = rp.Conditional(model.model, *model.drives)
    result = rp.evaluate(binary, raster)
    gain = result.log_probs.sum() - stats.bernoulli.logpmf(x, x.mean(0)).sum()
    assert_allclose(result.bits_per_spike, gain / x.sum() / np.log(2))
    with pytest.raises(ValueError, match="different data"):
        rp.evaluation.compare(model, binary, raster)


def test_regular_neurons_are_not_taken_for_interacting_ones():
    counts = np.random.default_rng(0).binomial(3, 0.5, (3000, 4))
    train, test = rp.Raster(counts).split(seed=0)
    model = rp.Conditional(rp.Pairwise(4), counts=True)
    rp.fit(model, train, seed=0, progress=False)
    bits = rp.evaluation.explained_bits(model, train, test)
    assert list(bits) == ["rates", "dispersion", "interactions"]
    assert bits["dispersion"].value > 5 * bits["dispersion"].stderr
    assert bits["interactions"].value < 2 * bits["interactions"].stderr


def test_surrogates_of_counts_are_set_against_the_counts():
    raster = rp.Raster(np.random.default_rng(0).poisson(1, (500, 3)))
    model = rp.Conditional(None, Constant(3), counts=True)
    test = rp.evaluation.surrogate_test(
        model, raster, lambda r: r.counts.sum(), n_surrogates=99, seed=0
    )
    assert test.observed == raster.counts.sum()
    assert test.pvalue > 0.05


@pytest.mark.parametrize("given", [None, "side"])
def test_autofit_returns_a_model_of_counts(given, tmp_path):
    raster = counted(600, 2)
    rp.save(rp.autofit(raster, 0, given=given, counts=True, progress=False), tmp_path / "model.pt")
    means = rp.load(tmp_path / "model.pt").given(raster).mean.detach().mean(0)
    assert_allclose(means, raster.counts.float().mean(0), rtol=0.05)


def test_predicted_counts_are_those_of_enumeration(coupled):
    model, raster = coupled
    agrees = GRID[:, 1] == raster.counts[:, 1:2].numpy()
    weights = np.exp(enumerated(model, raster)) * agrees
    expected = weights @ GRID[:, [2, 0]] / weights.sum(1, keepdims=True)
    assert_allclose(rp.predict(model, raster, [2, 0]), expected, rtol=1e-4)

    seen = raster.counts.numpy()[:, [2, 0]]
    gain = stats.poisson.logpmf(seen, expected) - stats.poisson.logpmf(seen, seen.mean(0))
    score = rp.evaluation.cosmoothing(model, raster, [2, 0])
    assert_allclose(score.value, gain.sum() / seen.sum() / np.log(2), rtol=1e-3)


def test_the_distribution_of_counts_expands():
    raster = rp.Raster(np.random.default_rng(0).poisson(1.0, (20, 3)))
    given = rp.Conditional(rp.Pairwise(3), counts=True).given(raster)
    wider = given.expand((2, 20))
    assert wider.sample().shape == (2, 20, 3)
    torch.testing.assert_close(wider.log_prob(raster), given.log_prob(raster).expand(2, 20))
