import math

import pytest
import torch
from scipy import stats

from rp_torch.studies.noise_correlations import (
    HEBBIAN_CALIBRATED,
    HEBBIAN_STATED,
    CuedPools,
    HebbianLayer,
    Readout,
    TwoPools,
    learn_correlations,
    learn_readout,
)


def assert_mean(runs, expected, rounding=5e-4):
    """The mean over runs is within four standard errors of a figure that was rounded."""
    runs = runs.double()
    assert runs.mean().item() == pytest.approx(
        expected, abs=4 * runs.std().item() / math.sqrt(len(runs)) + rounding
    )


def dense_correlation(preferences, cue, same, relevant=0.0, irrelevant=0.0):
    """The correlation matrix, entry by entry from its definition."""
    agree = preferences[:, :, None] == preferences[:, None, :]
    cued, other = agree[cue], agree[cue - 1]
    matrix = same * (cued & other) + relevant * (cued & ~other) + irrelevant * (~cued & other)
    return matrix.double().fill_diagonal_(1)


def assert_covariance(noise, expected):
    """Every entry is within five standard errors of a Gaussian sample covariance."""
    noise = noise.double()
    stderr = ((torch.outer(expected.diag(), expected.diag()) + expected**2) / len(noise)).sqrt()
    assert ((noise.T @ noise / len(noise) - expected).abs() < 5 * stderr).all()


@pytest.mark.parametrize("phi", [-0.2, 0.0, 0.2, 1.0])
def test_two_pools_have_the_stated_covariance(phi):
    population = TwoPools(phi, pool_size=4, pool_variance=10.0)
    trial = population.sample(40_000, seed=0)
    variance = 10 / (4 + 12 * phi)
    noise = trial.activity - trial.stimulus @ population.preferences
    assert_covariance(noise, variance * dense_correlation(population.preferences, 0, phi))


@pytest.mark.parametrize("phis", [(0, 0, 0), (0.2, 0.2, 0), (0.2, 0, 0.2), (0.3, -0.1, 0.25)])
def test_cued_pools_have_the_stated_covariance_under_each_cue(phis):
    population = CuedPools(*phis, pool_size=3, pool_variance=10.0)
    trial = population.sample(60_000, seed=0)
    variance = 10 / (3 + 6 * phis[0] + 9 * (phis[1] - phis[2]))
    noise = trial.activity - trial.stimulus @ population.preferences
    for cue in (0, 1):
        expected = variance * dense_correlation(population.preferences, cue, *phis)
        assert_covariance(noise[trial.cue == cue], expected)


def test_cued_pools_accept_exactly_the_valid_covariances():
    preferences = CuedPools(pool_size=3).preferences
    triples = (1.6 * torch.rand(200, 3, generator=torch.Generator().manual_seed(0)) - 0.5).tolist()
    valid = [torch.linalg.eigvalsh(dense_correlation(preferences, 0, *t))[0] > 0 for t in triples]
    assert 20 < sum(valid) < 180
    for triple, is_valid in zip(triples, valid, strict=True):
        if is_valid:
            assert CuedPools(*triple, pool_size=3).neuron_variance > 0
        else:
            with pytest.raises(ValueError, match=r"No valid covariance.*<="):
                CuedPools(*triple, pool_size=3)


@pytest.mark.parametrize(
    ("phi", "test", "early", "robustness"),
    [(0.0, 0.834, 0.647, 10.01), (0.04, 0.917, 0.838, 12.91), (0.2, 0.920, 0.881, 13.84)],
)
def test_correlations_speed_up_learning_but_leave_the_optimum(phi, test, early, robustness):
    learned = learn_readout(TwoPools(phi), n_runs=600, seed=0)
    assert_mean(learned.correct[:, -20:].double().mean(1), test)
    assert_mean(learned.correct[:, :20].double().mean(1), early)
    assert_mean(learned.robustness, robustness, rounding=0.005)
    optimal = stats.norm.cdf(math.sqrt(2))
    assert TwoPools(phi).optimal_accuracy == pytest.approx(optimal)
    assert_mean(learned.optimal_correct.flatten(), optimal, rounding=0)


@pytest.mark.parametrize(
    ("phis", "accuracy", "relevant", "irrelevant"),
    [
        ((0, 0, 0), 0.528, 0.0234, 0.0234),
        ((0.2, 0, 0), 0.613, 0.0233, 0.0233),
        ((0.2, 0.2, 0), 0.640, 0.0233, 0.0200),
        ((0.2, 0, 0.2), 0.520, 0.0233, 0.1151),
    ],
)
def test_cued_correlations_steer_the_updates(phis, accuracy, relevant, irrelevant):
    learned = learn_readout(CuedPools(*phis), n_runs=500, seed=0)
    assert_mean(learned.correct.double().mean(1), accuracy)
    assert_mean(learned.relevant_update, relevant, rounding=5e-5)
    assert_mean(learned.irrelevant_update, irrelevant, rounding=5e-5)
    assert CuedPools(*phis).optimal_accuracy == pytest.approx(stats.norm.cdf(1))
    assert_mean(learned.optimal_correct.flatten(), stats.norm.cdf(1), rounding=0)


def test_only_the_chosen_output_learns():
    readout = Readout(3, n_axes=2, n_runs=4, initial_sd=1.0, learning_rate=0.1, seed=0)
    activity = torch.arange(12.0).view(4, 3)
    cue, choice = torch.tensor([0, 0, 1, 1]), torch.tensor([1.0, -1.0, 1.0, -1.0])
    expected = readout.weight.clone()
    for run, (axis, output, step) in enumerate([(0, 0, 1), (0, 1, -1), (1, 0, -1), (1, 1, 1)]):
        expected[run, axis, output] += 0.05 * step * activity[run]

    readout.reinforce(activity, cue, choice, torch.tensor([True, False, False, True]))
    torch.testing.assert_close(readout.weight.data, expected)
    torch.testing.assert_close(readout(activity), torch.einsum("raon,rn->rao", expected, activity))


@pytest.mark.parametrize(
    ("inverse_temperature", "gap", "share"),
    [(2.0, 0.5, 1 / (1 + math.exp(-1))), (math.inf, 1e-9, 1.0), (math.inf, 0.0, 0.5)],
)
def test_choices_follow_the_softmax(inverse_temperature, gap, share):
    readout = Readout(1, n_runs=10_000, initial_sd=0, inverse_temperature=inverse_temperature)
    readout.weight[:, 0, 0] = gap
    choice = readout.choose(torch.ones(10_000, 1), torch.zeros(10_000, dtype=torch.long), seed=0)
    assert_mean(choice > 0, share, rounding=0)


def test_a_hebbian_step_matches_the_rule_run_by_run():
    layer = HebbianLayer(6, n_runs=3, learning_rate=0.1, seed=0)
    activity = TwoPools(pool_size=3).sample(3, seed=1).activity
    before = layer.weight.clone()
    layer.learn(activity)
    for weight, x, learned in zip(before, activity, layer.weight, strict=True):
        y_hat, x_hat = (torch.tensor(stats.zscore(v.numpy())) for v in (weight @ x, x))
        expected = weight + 0.1 * torch.outer(y_hat, x_hat)
        torch.testing.assert_close(learned, expected / expected.norm(dim=1, keepdim=True))


@pytest.mark.parametrize(
    ("settings", "within"), [(HEBBIAN_STATED, 0.0002), (HEBBIAN_CALIBRATED, 0.566)]
)
def test_hebbian_correlations_need_the_calibrated_settings(settings, within):
    learned = learn_correlations(**settings, seed=0)
    assert_mean(learned.within_pool, within)

    matrix = torch.corrcoef(learned.residuals[0].T).fill_diagonal_(torch.nan)
    pairs = torch.stack([matrix[:100, :100], matrix[100:, 100:]])
    assert learned.within_pool[0] == pytest.approx(pairs.nanmean().item(), abs=1e-5)
    assert learned.between_pools[0] == pytest.approx(matrix[:100, 100:].mean().item(), abs=1e-5)


def test_seeds_repeat_and_only_unseeded_draws_follow_the_global_generator():
    def weights(seed):
        return learn_readout(CuedPools(), n_runs=2, n_trials=3, seed=seed).readout.weight

    torch.manual_seed(1)
    first, second = weights(None), weights(None)
    torch.manual_seed(1)
    assert torch.equal(weights(None), first)
    assert not torch.equal(first, second)
    state = torch.get_rng_state()
    learn_correlations(n_runs=1, n_trials=1, seed=0)
    assert torch.equal(weights(0), weights(0))
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TwoPools(1.2), r"-0.0101 < 1.2 <= 1 is false"),
        (lambda: TwoPools(-1 / 99), "No valid covariance"),
        (lambda: TwoPools(math.nan), "finite"),
        (lambda: TwoPools(pool_size=1), "pool_size"),
        (lambda: TwoPools(pool_variance=0), "pool_variance"),
        (lambda: CuedPools(0.2, 0.2, 0.2), r"\(1 - same\)/pool_size, but 0.4 > 0.208"),
        (lambda: CuedPools(0.2, 0, 0.208), "no noise is left"),
        (lambda: learn_readout(TwoPools(), n_runs=0), "n_runs"),
        (lambda: learn_readout(TwoPools(), learning_rate=-1), "learning_rate"),
        (lambda: learn_correlations(input_variance=0), "input_variance"),
        (lambda: Readout(5, n_runs=2)(torch.ones(5, 2)), r"\(2, 5\), got \(5, 2\)"),
    ],
)
def test_bad_settings_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
