"""Looking for activity that chains started from silence, or from data, would never reach."""

import numpy as np
import torch
from scipy.special import entr

from rp_torch.sampling.engines import Engine

_PATIENCE = (8, 24, 96, 384)  # sweeps, after each of which the scouts are looked at


def fields_of(patterns: np.ndarray) -> np.ndarray:
    """The energy per spike of independent neurons with the rates of `patterns`, smoothed."""
    spikes = patterns.sum(0, dtype=np.int64)
    return np.log((len(patterns) - spikes + 0.5) / (spikes + 0.5))


class Region:
    """The patterns that are not much rarer, for independent neurons, than any in a sample."""

    def __init__(self, sample: np.ndarray) -> None:
        self.fields = fields_of(sample)
        scores = (sample * self.fields).sum(1)
        self.edge = scores.max() + scores.std() + 1e-6

    def outside(self, chains: Engine) -> np.ndarray:
        """Which of the chains lie beyond the region, `bool [chains]`."""
        return chains.linear(self.fields) > self.edge


def find_stuck(
    scouts: Engine, region: Region, free: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Start chains at every level of activity, and mark those that never come into `region`."""
    patterns = scouts.patterns().numpy()
    levels = np.linspace(0.1, 1.1, len(patterns))[:, None]
    patterns[:, free] = rng.random((len(patterns), len(free))) < levels
    scouts.place(torch.from_numpy(patterns))
    stuck = np.ones(len(patterns), bool)
    for n_sweeps in _PATIENCE:
        scouts.sweep(n_sweeps)
        stuck &= region.outside(scouts)
        if not stuck.any():
            break
    return stuck


def rough_log_mass(chains: Engine, chosen: np.ndarray | slice = slice(None)) -> float:
    """log Σ exp(−energy) around some chains, from their energy and their neurons' entropies."""
    rates = chains.patterns().numpy()[chosen].mean(0)
    return float((entr(rates) + entr(1 - rates)).sum() - chains.energy()[chosen].mean())
