"""A synthetic population with higher-order structure."""

import numpy as np

from rp_torch.checks import check_count
from rp_torch.data.raster import Raster
from rp_torch.seeding import generator

BIN_SIZE = 0.02
STATE_GAINS = np.array([0.15, 1.0, 2.6])  # quiet, awake, bursting
STATE_PROBABILITIES = np.array([0.3, 0.58, 0.12])
ASSEMBLY_SIZE = 6
ASSEMBLY_PROBABILITY = 0.012  # of igniting in a bin, at gain 1
ASSEMBLY_RELIABILITY = 0.8  # of each member firing when its assembly ignites


def synthetic(n_neurons: int = 32, n_patterns: int = 60_000, seed: int | None = 0) -> Raster:
    """Draw independent 20 ms patterns from a cortex-like population.

    Each bin has a hidden gain g, shared by all neurons, and each of `n_neurons / 4` overlapping
    assemblies ignites with a probability proportional to g. A neuron with log-normal rate r that
    belongs to k ignited assemblies is silent with probability exp(−g r Δt) · (1 − reliability)^k.
    Both causes tie many neurons together at once, which a pairwise model cannot express.

    The population depends on `n_neurons` and `seed` only, not on `n_patterns`.

    Returns:
        A raster `[n_patterns, n_neurons]`.
    """
    check_count("n_neurons", n_neurons)
    check_count("n_patterns", n_patterns)
    rng = generator(seed)
    rates = rng.lognormal(np.log(2.2), 0.6, n_neurons)
    n_assemblies = max(1, n_neurons // 4)
    chosen = np.arange(n_neurons) < ASSEMBLY_SIZE
    members = np.array([np.flatnonzero(rng.permutation(chosen)) for _ in range(n_assemblies)])

    gain = rng.choice(STATE_GAINS, size=(n_patterns, 1), p=STATE_PROBABILITIES)
    parts = np.array_split(gain, 1 + n_patterns * n_neurons // 2**22)  # so that memory is bounded
    ignited = [
        np.nonzero(rng.random((len(g), n_assemblies)) < g * ASSEMBLY_PROBABILITY) for g in parts
    ]
    patterns = []
    for part, (bins, assemblies) in zip(parts, ignited, strict=True):
        drive = part * rates * BIN_SIZE
        np.add.at(drive, (bins[:, None], members[assemblies]), -np.log1p(-ASSEMBLY_RELIABILITY))
        patterns.append(rng.standard_exponential(drive.shape) < drive)
    return Raster(np.concatenate(patterns), bin_size=BIN_SIZE)
