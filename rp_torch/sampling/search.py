"""Searching for the most probable pattern, where there are too many to list."""

import numpy as np
import torch
from torch import Tensor

from rp_torch.backends import select
from rp_torch.contract import Energy
from rp_torch.kernels.bits import LANES
from rp_torch.sampling.conditional import energy_log_odds

_BETAS = np.geomspace(0.5, 16, 24)  # inverse temperatures, with a few sweeps at each
_SWEEPS = 4


@torch.no_grad()
def most_probable(model: Energy, logits: np.ndarray, rng: np.random.Generator) -> Tensor:
    """The best pattern found under each row of finite `logits`, `uint8 [rows, neurons]`.

    Chains start at every level of activity and are cooled (simulated annealing). The best pattern
    that any of them visits is then improved until no single flip makes it more probable.
    """
    size = max(min(2**22 // model.n_neurons, 2**14) // LANES, 1)
    parts = (logits[at : at + size] for at in range(0, len(logits), size))
    return torch.cat([_climb(model, rows, _cool(model, rows, rng)) for rows in parts])


def _cool(model: Energy, logits: np.ndarray, rng: np.random.Generator) -> Tensor:
    rows = np.repeat(logits, LANES, axis=0)
    levels = np.tile(np.linspace(0, 1, LANES), len(logits))[:, None]
    best = (rng.random(rows.shape) < levels).astype(np.uint8)
    best[1::LANES] = logits > 0  # so that the result is never worse than thresholded logits
    chains = select(model).chains(torch.from_numpy(best.copy()), rng)
    top = (rows * best).sum(1) - chains.energy()
    for beta in _BETAS:
        chains.condition(beta * rows)
        chains.sweep(_SWEEPS, beta=beta)
        patterns = chains.patterns().numpy()
        scores = (rows * patterns).sum(1) - chains.energy()
        best[scores > top], top = patterns[scores > top], np.fmax(scores, top)
    return torch.from_numpy(best[LANES * np.arange(len(logits)) + top.reshape(-1, LANES).argmax(1)])


def _climb(model: Energy, logits: np.ndarray, patterns: Tensor) -> Tensor:
    x = patterns.numpy()
    for _ in range(4 * model.n_neurons):  # a bound, since rounding could make a cycle of ties
        odds = logits + energy_log_odds(model, patterns).float().numpy(force=True)
        gains = np.where(x, -odds, odds)
        if not len(rows := np.flatnonzero(gains.max(1) > 0)):
            break
        x[rows, gains[rows].argmax(1)] ^= 1
    return patterns
