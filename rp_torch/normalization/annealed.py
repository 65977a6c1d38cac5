"""Annealed importance sampling (Neal, 2001), from independent neurons to the model and back."""

import math

import numpy as np
import torch
from scipy.special import expit, logsumexp

from rp_torch.checks import check_count, check_positive, warn
from rp_torch.kernels.bits import LANES, n_blocks
from rp_torch.models import EnergyModel, Estimate
from rp_torch.sampling.engines import Engine, start_engine
from rp_torch.sampling.modes import fields_of

_FIRST_STEPS, _MOST_STEPS = 128, 8192
_WIDEST = 0.7  # with weights spread wider than this, their standard error is itself unreliable


def silent_chains(model: EnergyModel, n_chains: int, rng: np.random.Generator) -> Engine:
    """Chains, rounded up to whole blocks, that start from the silent pattern."""
    size = LANES * n_blocks(check_count("n_chains", n_chains))
    return start_engine(model, torch.zeros(size, model.n_neurons, dtype=torch.uint8), rng)


def pilot_sample(chains: Engine) -> np.ndarray:
    """A few draws of each chain after a short burn-in: enough to fit independent neurons to."""
    chains.sweep(48)
    draws = []
    for _ in range(8):
        chains.sweep(4)
        draws.append(chains.patterns().numpy())
    return np.concatenate(draws)


def log_mean(log_values: np.ndarray) -> Estimate:
    """The log of the mean of independent values, from their logs."""
    value = float(logsumexp(log_values)) - math.log(len(log_values))
    return Estimate(
        value, float(np.exp(log_values - value).std(ddof=1) / math.sqrt(len(log_values)))
    )


def forward(
    chains: Engine, fields: np.ndarray, n_steps: int, rng: np.random.Generator
) -> np.ndarray:
    """For each chain, the log of an unbiased estimate of Z. A mode that none finds is left out."""
    chains.place(torch.from_numpy(rng.random(chains.patterns().shape) < expit(-fields)).byte())
    return _anneal(chains, fields, _betas(n_steps)) + np.logaddexp(0, -fields).sum()


def backward(chains: Engine, fields: np.ndarray, n_steps: int) -> np.ndarray:
    """The same for 1 / Z, from chains in equilibrium under the model. It errs the other way."""
    return _anneal(chains, fields, _betas(n_steps)[::-1]) - np.logaddexp(0, -fields).sum()


def refine(
    chains: Engine, fields: np.ndarray, tolerance: float, rng: np.random.Generator
) -> tuple[Estimate, int, str | None]:
    """Anneal ever more slowly until the error is within `tolerance`.

    Returns log Z, the number of steps that it took, and why not to trust it, if there is a reason.
    """
    root = math.sqrt(len(chains.patterns()))
    wanted, n_steps = min(check_positive("tolerance", tolerance), _WIDEST / root), _FIRST_STEPS
    while (estimate := log_mean(forward(chains, fields, n_steps, rng))).stderr > wanted:
        if n_steps == _MOST_STEPS:
            break
        # The variance of the weights falls as one over the number of steps.
        growth = min(max(1.2 * (estimate.stderr / wanted) ** 2, 2), 16)
        n_steps = min(int(n_steps * growth), _MOST_STEPS)
    problem = (
        f"Annealing did not settle: log Z = {estimate.value:.2f} ± {estimate.stderr:.2f} rests on "
        "a few chains and may be too low. Try method='wang_landau', or refit with a stronger l2."
    )
    return estimate, n_steps, problem if estimate.stderr * root > 2 * _WIDEST else None


def annealed(
    model: EnergyModel, rng: np.random.Generator, *, tolerance: float = 0.005, n_chains: int = 1024
) -> Estimate:
    chains = silent_chains(model, n_chains, rng)
    estimate, _, problem = refine(chains, fields_of(pilot_sample(chains)), tolerance, rng)
    if problem:
        warn(problem)
    return estimate


def _betas(n_steps: int) -> np.ndarray:
    # Correlations build up late on the path, so the steps shorten towards the model.
    return 1 - np.linspace(1, 0, n_steps + 1) ** 1.5


def _anneal(chains: Engine, fields: np.ndarray, betas: np.ndarray) -> np.ndarray:
    """The log weights of chains carried through the energies β · model + (1 − β) · fields · x."""
    log_weights: np.ndarray = np.zeros(())
    for beta, change in zip(betas[1:], np.diff(betas), strict=True):
        log_weights = log_weights - change * (chains.energy() - chains.linear(fields))
        chains.sweep(1, beta=beta, field=(1 - beta) * fields)
    return log_weights
