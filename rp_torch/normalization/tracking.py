"""log Z of a readout that keeps changing.

A full estimate serves as the anchor. From there, chains are annealed from each readout to the next,
and each keeps its importance weight all the way. The mean weight is then an unbiased estimate of Z
over the anchor's Z, and the spread of the weights gives its error. Once that error has grown too
large, a new anchor is made.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from rp_torch.backends import select
from rp_torch.contract import Energy, Estimate, read_readout, write_readout
from rp_torch.normalization.ais import log_mean, silent_chains
from rp_torch.normalization.cross_check import cross_check
from rp_torch.sampling.modes import misses_a_mode

_TOLERANCE = 0.04  # nats, for the anchor and again for the way from it
_CHAINS, _BURN_IN, _STEPS = 256, 128, 8
_MOST_MOVES = 64  # from one anchor
_ALWAYS_SUMMED = 16  # neurons, whose patterns are enumerated as quickly as chains are annealed


class Track(NamedTuple):
    """A normalized readout, with the chains that lead on from it."""

    readout: np.ndarray  # [features]
    anchor: Estimate
    problem: str | None  # why not to trust the anchor
    patterns: np.ndarray  # uint8 [chains, neurons]
    log_weights: np.ndarray  # [chains]
    n_moves: int

    @property
    def log_z(self) -> Estimate:
        if not self.n_moves:
            return self.anchor
        change, stderr = log_mean(self.log_weights)
        return Estimate(self.anchor.value + change, math.hypot(self.anchor.stderr, stderr))


def anchor(model: Energy, rng: np.random.Generator) -> Track:
    """A track that starts at the model's readout."""
    estimate, problem = cross_check(model, rng, _TOLERANCE)
    chains = silent_chains(model, _CHAINS, rng)
    if not _is_cheap(model):
        chains.sweep(_BURN_IN)
    patterns = chains.patterns().numpy()
    return Track(read_readout(model), estimate, problem, patterns, np.zeros(_CHAINS), 0)


def follow(model: Energy, track: Track, readout: np.ndarray, rng: np.random.Generator) -> Track:
    """The track moved on to `readout`, which is written into the model."""
    write_readout(model, readout)
    if track.problem or track.n_moves == _MOST_MOVES or _is_cheap(model):
        return anchor(model, rng)
    chains = select(model).chains(torch.from_numpy(track.patterns.copy()), rng)
    log_weights = track.log_weights.copy()
    write_readout(model, track.readout)
    for between in np.linspace(track.readout, readout, _STEPS + 1)[1:]:
        log_weights += chains.energy()
        write_readout(model, between)
        log_weights -= chains.energy()
        chains.sweep(1)
    if not log_mean(log_weights).stderr < _TOLERANCE or misses_a_mode(model, chains, rng):
        return anchor(model, rng)
    patterns = chains.patterns().numpy()
    return Track(read_readout(model), track.anchor, None, patterns, log_weights, track.n_moves + 1)


def _is_cheap(model: Energy) -> bool:
    """Whether the exact log Z costs no more than an estimate."""
    return model.n_neurons <= _ALWAYS_SUMMED or select(model).has_closed_form()
