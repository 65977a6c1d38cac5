"""How many sweeps must separate a chain's draws for them to be nearly uncorrelated."""

import math
from typing import NamedTuple

import numpy as np

from rp_torch.backends import Chains
from rp_torch.kernels import bits

MAX_SPACING = 1024
_TOLERANCE = 0.03  # the correlation that may remain between successive draws


class Mixing(NamedTuple):
    spacing: int  # sweeps between nearly independent draws
    correlation: float  # what remains at that spacing, beyond the noise of measuring it

    @property
    def mixed(self) -> bool:
        return self.correlation <= _TOLERANCE


def measure_mixing(chains: Chains, start: int = 1, limit: int = MAX_SPACING) -> Mixing:
    """Double the spacing of draws until they are uncorrelated. The sweeps serve as burn-in too.

    The energy, the spike count and each neuron are monitored. Moments are pooled over chains, so
    chains that drift together, or that are stuck apart, both count as correlated.
    """
    spacing = start
    while True:
        chains.sweep(2 * spacing)
        correlation = _successive_correlation(chains, spacing)
        if correlation <= _TOLERANCE or spacing >= limit:
            return Mixing(spacing, correlation)
        spacing *= 2


def _moments(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.array([(a + b) / 2, (a**2 + b**2) / 2, a * b, (a * b) ** 2])


def _successive_correlation(chains: Chains, spacing: int) -> float:
    """The largest correlation between draws `spacing` apart, less what chance explains."""
    n_chains, n_observed = chains.n_chains, chains.n_neurons + 2
    n_draws, ones = max(8, 8192 // n_chains), np.ones(chains.n_neurons)
    summaries, states = [], []
    for draw in range(n_draws + 1):
        if draw:
            chains.sweep(spacing)
        summaries.append(np.column_stack([chains.energy(), chains.linear(ones)]))
        states.append(chains.packed())

    centred = np.array(summaries) - summaries[0].mean(0)
    # A neuron's sums follow from how often it fires in both draws of a pair, in one, and in none.
    early, late = np.concatenate(states[:-1]), np.concatenate(states[1:])
    both, one = bits.count(early & late), bits.count(early ^ late)
    times = np.array([both, one, n_chains * n_draws - both - one])
    off = -bits.count(states[0]) / n_chains
    cases = _moments(np.array([off + 1, off + 1, off]), np.array([off + 1, off, off]))
    sums, squares, products, product_squares = np.hstack(
        [_moments(centred[:-1], centred[1:]).sum((1, 2)), (times * cases).sum(1)]
    )
    size = n_chains * n_draws
    variance = squares - sums**2 / size
    varies = variance > 1e-9 * size
    covariance = np.abs(products - sums**2 / size)
    # Subtract one standard error for the energy and the spike count, and more for the neurons,
    # because the largest of many estimates is high by chance.
    allowance = np.r_[1.0, 1.0, np.full(n_observed - 2, math.sqrt(2 * math.log(n_observed)) + 1)]
    excess = (covariance - allowance * np.sqrt(product_squares))[varies] / variance[varies]
    return float(excess.max(initial=0.0))
