"""Looking for activity that chains started from silence, or from data, would never reach."""

import numpy as np
import torch
from scipy.special import entr

from rp_torch.backends import Chains, select
from rp_torch.contract import Energy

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

    def outside(self, chains: Chains) -> np.ndarray:
        """Which of the chains lie beyond the region, `bool [chains]`."""
        return chains.linear(self.fields) > self.edge


def find_stuck(scouts: Chains, region: Region, rng: np.random.Generator) -> np.ndarray:
    """Start chains at every level of activity, and mark those that never come into `region`."""
    patterns, free = scouts.patterns().numpy(), scouts.free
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


def misses_a_mode(model: Energy, chains: Chains, rng: np.random.Generator) -> bool:
    """Whether settled chains, which share their logits, leave out a mode of some weight."""
    sample = chains.patterns()
    scouts = select(model).chains(sample[:128], rng)
    scouts.condition(chains.logits)
    stuck = find_stuck(scouts, Region(sample.numpy()), rng)
    return bool(stuck.any()) and _rough_log_mass(scouts, stuck) > _rough_log_mass(chains) - 7


def _rough_log_mass(chains: Chains, chosen: np.ndarray | slice = slice(None)) -> float:
    """log Σ exp(logits · x − energy) around some chains, by their neurons' entropies."""
    rates = chains.patterns().numpy()[chosen].mean(0)
    drive = rates[chains.free] @ chains.logits[0, chains.free]
    return float((entr(rates) + entr(1 - rates)).sum() + drive - chains.energy()[chosen].mean())
