"""Searching for modes that chains started from silence, or from the data, would never reach.

Extra chains are started at every level of activity. Those that never come near the patterns of the
original chains have found another mode.
"""

import numpy as np
import torch
from scipy.special import entr

from rp_torch.backends import Chains, select
from rp_torch.contract import Energy

_SWEEPS = (8, 24, 96, 384)  # between successive checks of the extra chains


def fields_of(patterns: np.ndarray) -> np.ndarray:
    """The energy per spike of independent neurons with the rates of `patterns`, smoothed."""
    spikes = patterns.sum(0, dtype=np.int64)
    return np.log((len(patterns) - spikes + 0.5) / (spikes + 0.5))


class Region:
    """The patterns that are not much rarer, for independent neurons, than any in a sample."""

    def __init__(self, sample: np.ndarray) -> None:
        self.fields = fields_of(sample)
        scores = np.einsum("ij,j->i", sample, self.fields)  # with no copy of the sample as floats
        self.edge = scores.max() + scores.std() + 1e-6

    def outside(self, chains: Chains) -> np.ndarray:
        """Which of the chains lie beyond the region, `bool [chains]`."""
        return chains.linear(self.fields) > self.edge


def find_stuck(extra: Chains, region: Region, rng: np.random.Generator) -> np.ndarray:
    """Start chains at every level of activity, and mark those that never come into `region`."""
    patterns, free = extra.patterns().numpy(), extra.free
    levels = np.linspace(0.1, 1.1, len(patterns))[:, None]
    patterns[:, free] = rng.random((len(patterns), len(free))) < levels
    extra.place(torch.from_numpy(patterns))
    stuck = np.ones(len(patterns), bool)
    for n_sweeps in _SWEEPS:
        extra.sweep(n_sweeps)
        stuck &= region.outside(extra)
        if not stuck.any():
            break
    return stuck


def misses_a_mode(model: Energy, chains: Chains, rng: np.random.Generator) -> bool:
    """Whether burnt-in chains with shared logits miss a mode of over e⁻⁷ times their own mass."""
    sample = chains.patterns()
    extra = select(model).chains(sample[:128], rng)
    extra.condition(chains.logits)
    stuck = find_stuck(extra, Region(sample.numpy()), rng)
    return bool(stuck.any()) and _rough_log_mass(extra, stuck) > _rough_log_mass(chains) - 7


def _rough_log_mass(chains: Chains, chosen: np.ndarray | slice = slice(None)) -> float:
    """log Σ exp(logits · x − energy) near some chains, in the mean-field approximation."""
    rates = chains.patterns().numpy()[chosen].mean(0)
    drive = rates[chains.free] @ chains.logits[0, chains.free]
    return float((entr(rates) + entr(1 - rates)).sum() + drive - chains.energy()[chosen].mean())
