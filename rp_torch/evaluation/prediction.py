"""Predicting some neurons from the others and the context."""

import math

import numpy as np
import torch
from scipy.special import softmax, xlog1py, xlogy
from torch import Tensor

from rp_torch import contract, seeding
from rp_torch.backends import select
from rp_torch.contract.matching import Patterns
from rp_torch.data.units import Units
from rp_torch.evaluation.errors import blocks_of, jackknife
from rp_torch.models import EnergyModel, Estimate, Model
from rp_torch.models.binwise import Binwise
from rp_torch.models.drives.base import batches
from rp_torch.normalization.exact import patterns_of
from rp_torch.sampling import Gibbs
from rp_torch.sampling.conditional import energy_log_odds

_MOST_SUMMED = 10  # neurons, whose patterns are summed in every bin
_DRAWS = 64  # for each bin, of more neurons than that
_AT_ONCE = 2**23  # entries of patterns


def predict(model: Model, raster: Patterns, neurons: Units, *, seed: int | None = 0) -> Tensor:
    """Returns the expected activity of `neurons`, given the others and the context.

    This is a probability of firing, or for a model of counts an expected count. The neurons are
    held out together: none of them is read in the bin that is predicted, though a `History` reads
    their past. The model needs no normalizing.

    Args:
        neurons: unit ids, a slice or a mask, as for `Raster.select`.
        seed: fixes the Gibbs chains that serve more than 10 neurons. Fewer are summed exactly.

    Returns:
        `[patterns, len(neurons)]`, in the order of `neurons`.

    Example:
        >>> model, raster = rp.Pairwise(8), rp.data.synthetic(8, 2000)
        >>> fit = rp.fit(model, raster, seed=0, progress=False)
        >>> rp.predict(model, raster, [0, 5]).shape
        torch.Size([2000, 2])
    """
    bins = Binwise(model, raster)
    return _expected(bins, bins.columns(neurons), seed).to(contract.like(model))


def cosmoothing(
    model: Model, raster: Patterns, neurons: Units, *, seed: int | None = 0
) -> Estimate:
    """Returns the score of `rp.predict` in bits per spike, with its standard error.

    Each prediction is taken as the mean of a Bernoulli variable, or of a Poisson one for a model
    of counts. The score is the gain in log-likelihood over each neuron's mean in `raster`, divided
    by the spikes of `neurons`. For a model of patterns, an active bin is one spike.
    """
    bins = Binwise(model, raster)
    columns = bins.columns(neurons)
    observed = bins.observed[:, columns].double().numpy()
    if not observed.any():
        raise ValueError("These neurons have no spike in the data. Choose others, or more data.")

    def log_probs(means: np.ndarray) -> np.ndarray:
        rest = -means if bins.observation.counts else xlog1py(1 - observed, -means)
        return (xlogy(observed, means) + rest).sum(1)

    gains = log_probs(_expected(bins, columns, seed).numpy()) - log_probs(observed.mean(0))
    blocks = blocks_of(bins.raster)
    nats, spikes = (np.bincount(blocks.numbers, each) for each in (gains, observed.sum(1)))
    without = (nats.sum() - nats) / np.maximum(spikes.sum() - spikes, 1)
    score = jackknife(nats.sum() / spikes.sum(), without, blocks)
    return Estimate(float(score.value) / math.log(2), float(score.stderr) / math.log(2))


@torch.no_grad()
def _expected(bins: Binwise, columns: np.ndarray, seed: int | None) -> Tensor:
    """`float64 [patterns, columns]`."""
    rng, is_summed = seeding.generator(seed), len(columns) <= _MOST_SUMMED
    copies = 2 ** len(columns) if is_summed and bins.energy is not None else 4
    size, pieces = max(_AT_ONCE // (copies * bins.raster.n_neurons), 1), []
    for rows in batches(np.arange(len(bins.raster)), size):
        logits, active = bins.logits(rows)[:, columns].double(), None
        if bins.energy is not None:
            known = bins.energy, bins.raster.patterns[rows], columns
            log_odds = bins.observation.log_odds(logits)
            active = _summed(*known, log_odds) if is_summed else _sampled(*known, log_odds, rng)
        pieces.append(bins.observation.mean(logits, active))
    return torch.cat(pieces)


def _summed(energy: EnergyModel, x: Tensor, columns: np.ndarray, log_odds: Tensor) -> Tensor:
    """The probability that each of `columns` is active, by a sum over all their patterns."""
    states = patterns_of(torch.arange(2 ** len(columns)), len(columns))
    filled = x[:, None].repeat(1, len(states), 1)
    filled[:, :, columns] = states
    energies = select(energy).energies(filled.flatten(0, 1)).reshape(len(x), -1)
    weights = softmax((log_odds @ states.double().T).numpy() - energies, axis=1)
    return torch.from_numpy(weights) @ states.double()


def _sampled(
    energy: EnergyModel, x: Tensor, columns: np.ndarray, log_odds: Tensor, rng: np.random.Generator
) -> Tensor:
    """The same from a chain for each bin, in which the other neurons are clamped.

    It averages each neuron's probability given the rest of the chain, which varies far less than
    its state and is never 0.
    """
    logits = torch.where(x > 0, math.inf, -math.inf)
    logits[:, columns] = log_odds.float()
    chains = Gibbs(energy, len(x), logits=logits, seed=int(rng.integers(2**62)))
    spacing, total = chains.measured_spacing(), torch.zeros_like(log_odds)
    for _ in range(_DRAWS):
        total += (
            log_odds + energy_log_odds(energy, chains.advance(spacing)).cpu()[:, columns]
        ).sigmoid()
    return total / _DRAWS
