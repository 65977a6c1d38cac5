"""How many sweeps it takes a chain to forget where it was."""

import math
from typing import NamedTuple

import numpy as np

from rp_torch.sampling.engines import Engine

MAX_SPACING = 1024
_TOLERANCE = 0.03  # the correlation that may remain between successive draws


class Mixing(NamedTuple):
    spacing: int  # sweeps between nearly independent draws
    correlation: float  # what remains at that spacing, beyond the noise of measuring it

    @property
    def mixed(self) -> bool:
        return self.correlation <= _TOLERANCE


def measure_mixing(engine: Engine, start: int = 1, limit: int = MAX_SPACING) -> Mixing:
    """Double the spacing of draws until they are uncorrelated. The sweeps serve as burn-in too.

    The energy, the spike count and each neuron are watched. Moments are pooled over chains, so
    chains that drift together, or that are stuck apart, both count as correlated.
    """
    spacing = start
    while True:
        engine.sweep(2 * spacing)
        correlation = _successive_correlation(engine, spacing)
        if correlation <= _TOLERANCE or spacing >= limit:
            return Mixing(spacing, correlation)
        spacing *= 2


def _observe(engine: Engine) -> np.ndarray:
    patterns = engine.patterns().numpy()
    return np.column_stack([engine.energy(), patterns.sum(1), patterns])


def _successive_correlation(engine: Engine, spacing: int) -> float:
    """The largest correlation between draws `spacing` apart, less what chance explains."""
    previous = _observe(engine)
    origin = previous.mean(0)
    previous -= origin
    n_chains, n_observed = previous.shape
    n_draws = max(8, 8192 // n_chains)
    sums, squares, products, product_squares = np.zeros((4, n_observed))
    for _ in range(n_draws):
        engine.sweep(spacing)
        current = _observe(engine) - origin
        product = previous * current
        sums += (previous + current).sum(0) / 2
        squares += (previous**2 + current**2).sum(0) / 2
        products += product.sum(0)
        product_squares += (product**2).sum(0)
        previous = current
    size = n_chains * n_draws
    variance = squares - sums**2 / size
    varies = variance > 1e-9 * size
    covariance = np.abs(products - sums**2 / size)
    # The two summaries are taken nearly at their word; among many neurons, some stand out by luck.
    allowance = np.r_[1.0, 1.0, np.full(n_observed - 2, math.sqrt(2 * math.log(n_observed)) + 1)]
    excess = (covariance - allowance * np.sqrt(product_squares))[varies] / variance[varies]
    return float(excess.max(initial=0.0))
