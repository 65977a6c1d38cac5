"""Judging a fit by the echo rule."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import entr

from rp_torch import backends
from rp_torch.contract import read_readout
from rp_torch.data import Raster
from rp_torch.kernels import bits
from rp_torch.kernels.echo import Learner, Rule
from rp_torch.optim.algorithm import FitReport
from rp_torch.optim.echo.rule import Pairs, in_chunks
from rp_torch.optim.likelihood.chains import model_patterns
from rp_torch.optim.likelihood.convergence import describe_prior
from rp_torch.optim.likelihood.objective import Objective
from rp_torch.optim.ranks import Ranks

N_PAIRS = 2**16
_N_SAMPLES = 2**14
_MOST_DRIFT = 2.0
_MOST_GAP = 1.0
_MOST_GAIN = 0.003  # of the entropy of independent neurons


def drift(
    backend: backends.Backend,
    pairs: Pairs,
    rule: Rule,
    n_patterns: int,
    ranks: Ranks,
) -> float:
    """The weights' mean update over `N_PAIRS` pairs, in sampling SDs and in root mean square.

    Under the model the squared flow averages 1, so the variance of a weight's update is the chance
    that an echo changes its feature. The SD is that of a mean over the data's `n_patterns`.
    """
    weights = read_readout(backend.model)
    learner = Learner(weights, 1.0, rule._replace(batch_size=2 * N_PAIRS), 2 * N_PAIRS)
    changes, finite = np.zeros(len(weights)), True
    for patterns, echoes in in_chunks(pairs, len(weights)):
        features, echoed = backend.feature_bits(patterns), backend.feature_bits(echoes)
        finite &= learner.learn(features, echoed, len(patterns))
        changes += bits.count(features ^ echoed)
    if ranks.sum(np.array([float(not finite)]))[0]:
        return math.inf
    mean = ranks.sum(learner.gradient) / N_PAIRS + rule.decay * (weights - rule.centre)
    variance = (ranks.sum(changes) + 1) / N_PAIRS / min(n_patterns, N_PAIRS)
    return math.sqrt(np.mean(mean**2 / variance))


def judge(
    raster: Raster,
    objective: Objective,
    drift: float,
    carry_on: Callable[[], np.ndarray],
    iterations: int,
    rng: np.random.Generator,
    ranks: Ranks,
) -> FitReport:
    """Converged if the updates cancel, samples stay near the data, and more epochs gain little.

    The flow compares patterns only with their close neighbours, so it can be at rest while most of
    the probability lies far from any data. Only sampling shows that. And along a flat direction a
    small mean update still adds up, which only the readout from `carry_on` shows.
    """
    sample = model_patterns(objective.backend, raster, _N_SAMPLES // ranks.size, rng)
    n_samples = len(sample) * ranks.size
    means = ranks.sum(objective.backend.feature_counts(sample)) / n_samples
    errors = objective.errors(read_readout(objective.model), means, n_samples)
    variance = objective.means * (1 - objective.means) + 1 / len(raster)
    gap = math.sqrt(np.square(means - objective.means).sum() / variance.sum())

    facts = f"the mean update is {drift:.2f} sampling SDs from zero (limit {_MOST_DRIFT:g})"
    converged = False
    if drift > _MOST_DRIFT:
        message = f"The echo rule did not converge: {facts}. Raise epochs, or change lr."
    elif gap > _MOST_GAP:
        message = (
            f"The echo rule did not converge: the model's samples are unlike the data. Feature "
            f"means are off by {gap:.1f} times the features' own SD (limit {_MOST_GAP:g}). Raise "
            "epochs or l2, or use rule='gradient'."
        )
    elif gain := _plain_gain(raster, objective, means, carry_on(), rng, ranks):
        message = (
            f"The echo rule did not converge: more epochs gain at least {gain / math.log(2):.2f} "
            "bits per pattern. Raise epochs, or change lr."
        )
    else:
        converged = True
        message = (
            f"The echo rule converged: a trial of more epochs gained little, and {facts}. It does "
            "not match feature means as maximum likelihood does: their errors are "
            f"{errors.rms:.1f} SD on average and {errors.largest:.1f} at most. "
            + describe_prior(objective.l2)
        )
    return FitReport(converged, iterations, *errors, message=message, penalties=dict(objective.l2))


def _plain_gain(
    raster: Raster,
    objective: Objective,
    means: np.ndarray,
    later: np.ndarray,
    rng: np.random.Generator,
    ranks: Ranks,
) -> float:
    """How much higher the objective is at the readout `later`, in nats; 0 unless plainly higher.

    The gradient is known at both ends, from a sample of each, and is integrated in a straight line.
    """
    backend, now = objective.backend, read_readout(objective.model)
    try:
        objective.write(later)
        sample = model_patterns(backend, raster, _N_SAMPLES // ranks.size, rng)
        energies = backend.energies(sample[:2048])
    finally:
        objective.write(now)
    later_means = ranks.sum(backend.feature_counts(sample)) / (len(sample) * ranks.size)
    slope = (objective.gradient(now, means) + objective.gradient(later, later_means)) / 2
    gain = float((slope * (later - now)).sum())
    variance = ranks.sum(np.array([np.var(energies - backend.energies(sample[:2048]))]))[0]
    stderr = math.sqrt(variance / ranks.size / _N_SAMPLES)
    rates = raster.patterns.numpy().mean(0)
    entropy = (entr(rates) + entr(1 - rates)).sum()
    return gain if gain > max(_MOST_GAIN * entropy, 0.01) + 2 * stderr else 0.0
