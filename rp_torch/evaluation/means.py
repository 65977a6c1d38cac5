"""The means of a model's features, in the model itself or in data."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import betaincinv
from torch import Tensor

from rp_torch import contract
from rp_torch.backends import select
from rp_torch.checks import MOST_ENUMERATED, check_count, check_memory, check_probability
from rp_torch.contract.matching import Patterns
from rp_torch.contract.probing import batches
from rp_torch.errors import ArgumentError
from rp_torch.evaluation.distributions import check_summable, chunks_of
from rp_torch.kernels import bits
from rp_torch.models import EnergyModel
from rp_torch.models.parts import energy_alone, raster_for


class FeatureMeans(NamedTuple):
    """The mean of each feature with its interval, in the order of the readout.

    Attributes:
        mean: `float64 [features]`, from 0 to 1.
        low, high: the ends of each Clopper–Pearson interval; the mean itself where that is exact.
        n_patterns: the patterns that were counted, or None for an exact sum.
    """

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    n_patterns: int | None


def feature_means(
    model: EnergyModel,
    data: Patterns | None = None,
    *,
    level: float = 0.95,
    n_samples: int | None = None,
    seed: int | None = None,
    exact: bool = False,
) -> FeatureMeans:
    """Returns the `FeatureMeans` of a model's features in `data`, or else in the model itself.

    The model need not be normalized. Its own means are exact up to 20 neurons, and are counted in
    100,000 draws beyond. The intervals are those of independent patterns: they are too narrow for
    bins that are correlated in time, which `rp.evaluate` allows for, and too wide for features
    that lie between 0 and 1.

    Args:
        data: `[patterns, neurons]`.
        level: the least probability that an interval holds the true mean.
        n_samples: count so many draws, at any size.
        seed: fixes the draws.
        exact: sum over all patterns, up to 28 neurons.

    Example:
        >>> means = rp.evaluation.feature_means(rp.Independent(2), [[0, 1]] * 10)
        >>> means.mean, means.high.round(2)
        (array([0., 1.]), array([0.31, 1.  ]))
        >>> rp.evaluation.feature_means(rp.Pairwise(2)).mean
        array([0.5 , 0.5 , 0.25])
    """
    check_probability("level", level)
    if not energy_alone(model).n_features:
        raise ValueError(
            f"{type(model).__name__} has no features. For its rates and correlations, use "
            "rp.evaluate."
        )
    if sum([data is not None, n_samples is not None, bool(exact)]) > 1:
        raise ArgumentError(
            "Expected at most one of data, n_samples and exact=True.", "n_samples", "exact"
        )
    if data is not None:
        patterns = raster_for(model, data).patterns
    elif exact or (n_samples is None and model.n_neurons <= MOST_ENUMERATED):
        chunks = chunks_of(check_summable(model))
        mean = _sums(model, ((x, np.exp(log_p)) for x, log_p in chunks)).clip(0, 1)
        return FeatureMeans(mean, mean.copy(), mean.copy(), None)
    else:
        size = check_count("n_samples", 100_000 if n_samples is None else n_samples)
        check_memory(2 * size * model.n_neurons, "The sample", "Lower n_samples.", "n_samples")
        patterns = model.sample(size, seed=seed).cpu()
    n = len(patterns)
    counts = _sums(model, [(patterns, np.ones(n))])
    return FeatureMeans(counts / n, *clopper_pearson(counts, n, level), n)


def clopper_pearson(counts: np.ndarray, n: int, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest probabilities under which `counts` of `n` are not in a tail."""
    tail = (1 - level) / 2
    low = np.where(counts > 0, betaincinv(counts, n - counts + 1, tail), 0.0)
    high = np.where(counts < n, betaincinv(counts + 1, n - counts, 1 - tail), 1.0)
    return low, high


@torch.no_grad()
def _sums(model: EnergyModel, chunks: Iterable[tuple[Tensor, np.ndarray]]) -> np.ndarray:
    """Σ weight · features over chunks of patterns and their weights."""
    backend, total = select(model, host=True), np.zeros(model.n_features or 0)
    size = 64 * max(2, 2**20 // len(total))
    for patterns, weights in chunks:
        pieces = patterns.split(size) if backend.linear else batches(model, patterns)
        start = 0
        for piece in pieces:
            mass, start = weights[start : start + len(piece)], start + len(piece)
            if backend.linear:
                mass = np.pad(mass, (0, -len(mass) % bits.LANES))
                total += bits.transposed_times(backend.feature_bits(piece), mass)
            else:
                total += mass @ _features(model, piece)
    return total


def _features(model: EnergyModel, x: Tensor) -> np.ndarray:
    with contract.evaluating(model):
        features = model.features(x).cpu().double().numpy()
    if not ((features >= 0) & (features <= 1)).all():
        raise ValueError(
            f"Expected the features of {type(model).__name__} to lie from 0 to 1, as a binomial "
            "interval needs. Take model.features(patterns).mean(0) instead."
        )
    return features
