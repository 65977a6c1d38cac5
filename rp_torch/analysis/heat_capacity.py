"""How much a model's surprise varies from pattern to pattern, as if it had a temperature."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy.special import softmax
from torch import nn

from rp_torch import seeding
from rp_torch.backends import Chains, select
from rp_torch.checks import MOST_ENUMERATED, check_positive, warn
from rp_torch.contract.matching import Patterns
from rp_torch.errors import ArgumentError
from rp_torch.evaluation.distributions import weighted_patterns
from rp_torch.kernels.form import Form
from rp_torch.models import EnergyModel, Independent
from rp_torch.models.binwise import Binwise
from rp_torch.models.parts import parts_of
from rp_torch.progress import steps

if TYPE_CHECKING:
    import pandas as pd

_BURN_IN, _DRAWS, _SPACING = 40, 20, 2  # at each temperature; the first and last are in sweeps


def heat_capacity(
    model: nn.Module,
    temperatures: Sequence[float] | np.ndarray | None = None,
    *,
    data: Patterns | None = None,
    seed: int | None = 0,
) -> "pd.DataFrame":
    """Returns C(T) = Var(energy) / T² under p(x) ∝ exp(−energy(x) / T), for the whole population.

    T = 1 is the model itself, and C(1) is the variance of its surprise (Tkačik et al., PNAS 2015).
    Shared input alone puts a peak near T = 1, so such a peak is no proof of criticality.

    Up to 20 neurons it is an exact sum. Beyond that and under drives it is sampled twice, while
    cooling from random patterns and while heating from silence. Half the difference is part of the
    error, and a warning tells where the two disagree. The error is that of the computation, for
    the model as it is, and leaves out the uncertainty of the fit.

    Args:
        temperatures: by default 25, from 0.5 to 2 in equal ratios.
        data: the recording, which a model with drives needs. The energy then includes −logits · x,
            and the result is the mean over bins of each bin's own heat capacity. For a model
            of counts it is that of the pattern of active neurons.
        seed: fixes the draws.

    Returns:
        A row for each `temperature`, with its `heat_capacity` and `stderr`.

    Example:
        >>> rp.analysis.heat_capacity(rp.Independent(3), [1.0])
           temperature  heat_capacity  stderr
        0          1.0            0.0     0.0
    """
    import pandas as pd

    given = 2 ** np.linspace(-1, 1, 25) if temperatures is None else np.ravel(temperatures).tolist()
    betas = 1 / np.array([check_positive("temperatures", value) for value in given])
    (energy, drives), rng = parts_of(model), seeding.generator(seed)
    if energy is not None and not drives and energy.n_neurons <= MOST_ENUMERATED:
        variance, stderr = _summed(energy, betas), np.zeros(len(betas))
    else:
        is_quick = energy is None or isinstance(select(energy, host=True).form, Form)
        n_pairs = 512 if is_quick else 128
        if energy is not None and not drives:
            logits = np.zeros((n_pairs, energy.n_neurons), np.float32)
        elif data is None:
            raise ArgumentError(
                "A model with drives has another distribution in each bin. Pass the recording as "
                "data=raster.",
                "data",
            )
        else:
            bins = Binwise(model, data)
            logits = bins.log_odds(rng.integers(len(bins.raster), size=n_pairs)).float().numpy()
        variance, stderr = _sampled(energy or Independent(logits.shape[1]), logits, betas, rng)
    columns = {"heat_capacity": variance * betas**2, "stderr": stderr * betas**2}
    return pd.DataFrame({"temperature": np.array(given, float), **columns})


def _summed(energy: EnergyModel, betas: np.ndarray) -> np.ndarray:
    """The variance of the energy at each inverse temperature."""
    log_weights = np.concatenate([values for _, values in weighted_patterns(energy)])
    log_weights = log_weights[log_weights > -np.inf]
    each = (softmax(beta * log_weights) for beta in betas)
    return np.array([p @ (log_weights - p @ log_weights) ** 2 for p in each])


def _sampled(
    energy: EnergyModel, logits: np.ndarray, betas: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The same with its error, from two chains for each row of logits in each direction."""
    both, order = np.tile(logits, (2, 1)), np.argsort(betas)
    variances = np.zeros((2, len(betas), len(logits)))
    for direction, (rate, path) in enumerate([(0.5, order), (0.0, order[::-1])]):
        start = torch.from_numpy((rng.random(both.shape) < rate).astype(np.uint8))
        chains = select(energy, host=True).chains(start, rng)
        for k in steps(path, "Heat capacity"):
            variances[direction, k] = _variances(chains, both, betas[k])
    mean, gap = variances.mean(0), (variances[0] - variances[1]) / 2
    stderr, gap_stderr = (each.std(1, ddof=1) / math.sqrt(len(logits)) for each in (mean, gap))
    if (stuck := np.abs(gap.mean(1)) > 4.5 * gap_stderr + 0.02 * mean.mean(1)).any():
        warn(
            f"Cooling and heating disagree at T = {', '.join(f'{1 / b:.3g}' for b in betas[stuck])}"
            ", where the chains stay in separate modes. The heat capacity there may be far off, "
            "even beyond its error. Leave those temperatures out."
        )
    excess = (gap.mean(1) ** 2 - gap_stderr**2).clip(min=0)
    return mean.mean(1), np.sqrt(stderr**2 + excess)


def _variances(chains: Chains, logits: np.ndarray, beta: float) -> np.ndarray:
    """Half the mean squared difference between the energies of each row's two chains.

    Unlike the variance along one chain, it has no bias when successive draws are correlated.
    """
    if is_driven := logits.any():
        chains.condition(beta * logits)
    chains.sweep(_BURN_IN, beta=beta)
    energies = []
    for _ in range(_DRAWS):
        chains.sweep(_SPACING, beta=beta)
        driven = (logits * chains.patterns().numpy()).sum(1) if is_driven else 0
        energies.append(chains.energy() - driven)
    first, second = np.split(np.array(energies), 2, axis=1)
    return ((first.mean(0) - second.mean(0)) ** 2 + first.var(0) + second.var(0)) / 2
