"""Judging a fit by the echo rule."""

import math

import numpy as np

from rp_torch.data import Raster
from rp_torch.kernels import bits
from rp_torch.kernels.echo import Learner, Rule
from rp_torch.models import EnergyModel
from rp_torch.optim.algorithm import FitReport
from rp_torch.optim.echo.rule import Pairs, in_chunks
from rp_torch.optim.likelihood.chains import model_patterns
from rp_torch.optim.likelihood.objective import Objective
from rp_torch.optim.ranks import Ranks

N_PAIRS = 2**16
_N_SAMPLES = 2**14
_MOST_DRIFT = 2.0
_MOST_GAP = 1.0


def drift(
    model: EnergyModel,
    pairs: Pairs,
    rule: Rule,
    n_patterns: int,
    ranks: Ranks,
) -> float:
    """The weights' mean update over `N_PAIRS` pairs, in sampling SDs and in root mean square.

    Under the model the squared flow averages 1, so the variance of a weight's update is the chance
    that an echo changes its feature. The SD is that of a mean over the data's `n_patterns`.
    """
    weights = model._weights()
    learner = Learner(weights, 1.0, rule._replace(batch_size=2 * N_PAIRS), 2 * N_PAIRS)
    changes, finite = np.zeros(len(weights)), True
    for patterns, echoes in in_chunks(pairs, len(weights)):
        features, echoed = model._feature_bits(patterns), model._feature_bits(echoes)
        finite &= learner.learn(features, echoed, len(patterns))
        changes += bits.count(features ^ echoed)
    if ranks.sum(np.array([float(not finite)]))[0]:
        return math.inf
    mean = ranks.sum(learner.gradient) / N_PAIRS + rule.decay * (weights - rule.centre)
    variance = (ranks.sum(changes) + 1) / N_PAIRS / min(n_patterns, N_PAIRS)
    return math.sqrt(np.mean(mean**2 / variance))


def judge(
    model: EnergyModel,
    raster: Raster,
    objective: Objective,
    drift: float,
    iterations: int,
    rng: np.random.Generator,
    ranks: Ranks,
) -> FitReport:
    """Converged if the updates have come to cancel, and the model's samples stay near the data.

    The flow compares patterns only with their close neighbours, so it can be at rest while most of
    the probability lies far from any data. Only sampling shows that.
    """
    sample = model_patterns(model, raster, _N_SAMPLES // ranks.size, rng)
    n_samples = len(sample) * ranks.size
    means = ranks.sum(model._feature_counts(sample)) / n_samples
    errors = objective.errors(model._weights(), means, n_samples)
    variance = objective.means * (1 - objective.means) + 1 / len(raster)
    gap = math.sqrt(np.square(means - objective.means).sum() / variance.sum())

    facts = f"the mean update is {drift:.2f} sampling SDs from zero (limit {_MOST_DRIFT:g})"
    if drift > _MOST_DRIFT:
        message = f"The echo rule did not converge: {facts}. Raise epochs, or change lr."
    elif gap > _MOST_GAP:
        message = (
            f"The echo rule did not converge: the model's samples are unlike the data. Feature "
            f"means are off by {gap:.1f} times the features' own SD (limit {_MOST_GAP:g}). Raise "
            "epochs or l2, or use rule='gradient'."
        )
    else:
        message = (
            f"The echo rule converged, which means that its updates cancel: {facts}. It does not "
            f"match feature means as maximum likelihood does: their errors are {errors.rms:.1f} SD "
            f"on average and {errors.largest:.1f} at most."
        )
    return FitReport(
        drift <= _MOST_DRIFT and gap <= _MOST_GAP, iterations, *errors, message=message
    )
