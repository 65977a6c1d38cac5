"""A small population with known interactions between pairs and triplets of neurons."""

import itertools
import math
from numbers import Real

import numpy as np
from scipy.special import log_softmax

from rp_torch.checks import MOST_ENUMERATED, check_count
from rp_torch.data.raster import Raster
from rp_torch.seeding import generator

GROUPS_PER_NEURON = 2


def triplets(
    n_neurons: int = 15, n_patterns: int = 100_000, *, kappa: float = 1.0, seed: int | None = 0
) -> Raster:
    """Draw independent patterns, exactly, from a Boltzmann distribution with the energy

        Σ α_i x_i + Σ β_ij x_i x_j + κ Σ γ_ijk x_i x_j x_k

    over 2n random pairs and 2n random triplets, with α from N(1, ½²) and β and γ from N(0, 1).
    At `kappa=0` a pairwise model is exact. α, β and γ depend on `n_neurons` and `seed` only.

    Returns:
        A raster `[n_patterns, n_neurons]`, without a bin size.
    """
    check_count("n_patterns", n_patterns)
    p = np.exp(triplet_log_probs(n_neurons, kappa, seed))
    codes = generator(seed).spawn(1)[0].choice(len(p), n_patterns, p=p)
    return Raster((codes[:, None] >> np.arange(n_neurons)) & 1)


def triplet_log_probs(n_neurons: int, kappa: float, seed: int | None) -> np.ndarray:
    """log p of all 2ⁿ patterns of `triplets`. Neuron j is bit j of the index."""
    if check_count("n_neurons", n_neurons, minimum=3) > MOST_ENUMERATED:
        raise ValueError(
            f"The triplets population is enumerated, so n_neurons can be {MOST_ENUMERATED} at "
            f"most; got {n_neurons}. For a larger population, use the synthetic data set."
        )
    if isinstance(kappa, bool) or not isinstance(kappa, Real) or not 0 <= float(kappa) < math.inf:
        raise ValueError(f"Expected kappa to be a number from 0 up, got {kappa!r}.")
    rng, codes = generator(seed), np.arange(2**n_neurons)
    energy = np.zeros(len(codes))
    for order, mean, sd in ((1, 1.0, 0.5), (2, 0.0, 1.0), (3, 0.0, kappa)):
        groups = rng.permutation(list(itertools.combinations(range(n_neurons), order)))
        for mask in (1 << groups[: GROUPS_PER_NEURON * n_neurons]).sum(1):
            energy += (mean + sd * rng.standard_normal()) * ((codes & mask) == mask)
    return log_softmax(-energy)
