"""Annealed importance sampling (Neal, 2001), from independent neurons to the model and back."""

import math

import numpy as np
import torch
from scipy.special import expit, logsumexp

from rp_torch.checks import check_count, check_positive, warn
from rp_torch.models import EnergyModel, Estimate
from rp_torch.sampling.engines import Engine, start_engine

_FIRST_STEPS, _MOST_STEPS = 128, 8192
_WIDEST = 0.7  # with log weights spread wider than this, their standard error is itself unreliable


def silent_chains(model: EnergyModel, n_chains: int, rng: np.random.Generator) -> Engine:
    """Chains, rounded up to whole blocks, that start from the silent pattern."""
    size = -(-n_chains // 64) * 64
    return start_engine(model, torch.zeros(size, model.n_neurons, dtype=torch.uint8), rng)


def fields_of(patterns: np.ndarray) -> np.ndarray:
    """The energy per spike of independent neurons with the rates of `patterns`."""
    spikes = patterns.sum(0, dtype=np.int64)
    return np.log((len(patterns) - spikes + 0.5) / (spikes + 0.5))


def fit_base(chains: Engine) -> np.ndarray:
    """Run the chains for a while, and return the fields of their rates."""
    chains.sweep(48)
    draws = []
    for _ in range(8):
        chains.sweep(4)
        draws.append(chains.patterns().numpy())
    return fields_of(np.concatenate(draws))


def _log_weights(chains: Engine, fields: np.ndarray, betas: np.ndarray) -> np.ndarray:
    """Carry the chains through the energies β · model + (1 − β) · fields · x."""
    log_weights: np.ndarray = np.zeros(())
    for beta, change in zip(betas[1:], np.diff(betas), strict=True):
        log_weights = log_weights - change * (chains.energy() - chains.linear(fields))
        chains.sweep(1, beta=beta, field=(1 - beta) * fields)
    return log_weights


def _log_mean(log_weights: np.ndarray) -> Estimate:
    value = float(logsumexp(log_weights)) - math.log(len(log_weights))
    return Estimate(
        value, float(np.exp(log_weights - value).std(ddof=1)) / math.sqrt(len(log_weights))
    )


def _betas(n_steps: int) -> np.ndarray:
    # Correlations build up late on the path, so the steps shorten towards the model.
    return 1 - np.linspace(1, 0, n_steps + 1) ** 1.5


def forward(chains: Engine, fields: np.ndarray, n_steps: int, rng: np.random.Generator) -> Estimate:
    """log Z from chains that start on independent neurons. A missed mode makes it too low."""
    chains.place(torch.from_numpy(rng.random(chains.patterns().shape) < expit(-fields)).byte())
    ratio = _log_mean(_log_weights(chains, fields, _betas(n_steps)))
    return Estimate(float(np.logaddexp(0, -fields).sum()) + ratio.value, ratio.stderr)


def backward(chains: Engine, fields: np.ndarray, n_steps: int) -> Estimate:
    """log Z from chains that start in equilibrium under the model. Hasty steps make it too high."""
    ratio = _log_mean(_log_weights(chains, fields, _betas(n_steps)[::-1]))
    return Estimate(float(np.logaddexp(0, -fields).sum()) - ratio.value, ratio.stderr)


def refine(
    chains: Engine, fields: np.ndarray, tolerance: float, rng: np.random.Generator
) -> tuple[Estimate, int]:
    """Anneal ever more slowly until the error is within `tolerance`; also gives the steps used."""
    root = math.sqrt(len(chains.patterns()))
    wanted, n_steps = min(tolerance, _WIDEST / root), _FIRST_STEPS
    while True:
        estimate = forward(chains, fields, n_steps, rng)
        if estimate.stderr <= wanted or n_steps == _MOST_STEPS:
            break
        # The variance of the weights falls as one over the number of steps.
        growth = min(max(1.2 * (estimate.stderr / wanted) ** 2, 2), 16)
        n_steps = min(int(n_steps * growth), _MOST_STEPS)
    if estimate.stderr * root > 2 * _WIDEST:
        warn(
            f"Annealing did not settle: log Z = {estimate.value:.2f} ± {estimate.stderr:.2f} rests "
            "on a few chains and may be too low. Check it with method='wang_landau', or refit "
            "with a stronger l2."
        )
    return estimate, n_steps


def annealed(
    model: EnergyModel, rng: np.random.Generator, *, tolerance: float = 0.005, n_chains: int = 1024
) -> Estimate:
    chains = silent_chains(model, check_count("n_chains", n_chains), rng)
    return refine(chains, fit_base(chains), check_positive("tolerance", tolerance), rng)[0]
