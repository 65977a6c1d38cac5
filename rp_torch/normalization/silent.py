"""log Z = −energy(0) − log p(0), with p(0) counted in the model's own samples.

The data's p(0) will not do: a model matches it only if silence is one of its features.
"""

import math

import numpy as np
import torch

from rp_torch.backends import Chains, select
from rp_torch.checks import check_positive
from rp_torch.contract import Energy, Estimate
from rp_torch.normalization.ais import silent_chains
from rp_torch.sampling.mixing import measure_mixing

_FEWEST = 400  # silent patterns, below which the count's standard error is unreliable
_LOOK, _MOST_SWEEPS = 64, 8192


def count_silence(
    model: Energy, chains: Chains, tolerance: float, most_sweeps: int
) -> Estimate | None:
    """log Z from chains in equilibrium, or None if they are too rarely silent."""
    ones = np.ones(model.n_neurons)
    counts = np.zeros(chains.n_chains)
    for n_sweeps in range(1, most_sweeps + 1):
        chains.sweep(1)
        counts += chains.linear(ones) == 0
        if n_sweeps % _LOOK and n_sweeps < most_sweeps:
            continue
        seen = counts.sum()
        hoped = seen + 3 * math.sqrt(seen) + 9 if n_sweeps < most_sweeps else seen
        if hoped * most_sweeps / n_sweeps < _FEWEST:
            return None
        if seen >= _FEWEST:
            # Chains are independent, so their spread accounts for the autocorrelation within each.
            stderr = counts.std(ddof=1) / counts.mean() / math.sqrt(len(counts))
            if stderr <= tolerance:
                break
    energy = select(model).energies(
        torch.zeros(1, model.n_neurons, dtype=torch.uint8, device="cpu")
    )[0]
    return Estimate(float(-energy - math.log(counts.mean() / n_sweeps)), float(stderr))


def silent(
    model: Energy, rng: np.random.Generator, *, tolerance: float = 0.005, n_chains: int = 1024
) -> Estimate:
    check_positive("tolerance", tolerance)
    chains = silent_chains(model, n_chains, rng)
    if not measure_mixing(chains).mixed:
        raise ValueError(
            "The model's chains mix too slowly to count the silent pattern. Use method='ais'."
        )
    estimate = count_silence(model, chains, tolerance, _MOST_SWEEPS)
    if estimate is None:
        raise ValueError(
            "The silent pattern is too rare to count in this model's samples. Use method='ais'."
        )
    return estimate
