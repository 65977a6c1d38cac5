"""log Z as an exact sum."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.special import logsumexp
from torch import Tensor

from rp_torch.models import EnergyModel, Estimate

MOST_NEURONS = 28
_CHUNK_BITS = 16


def all_patterns(n_neurons: int) -> Iterator[Tensor]:
    """The 2ⁿ patterns in chunks `uint8 [patterns, neurons]`. Neuron j is bit j of the index."""
    low = min(n_neurons, _CHUNK_BITS)
    first = ((torch.arange(2**low)[:, None] >> torch.arange(n_neurons)) & 1).to(torch.uint8)
    for high in range(2 ** (n_neurons - low)):
        yield first | (((high << low) >> torch.arange(n_neurons)) & 1).to(torch.uint8)


def closed_form(model: EnergyModel) -> Estimate | None:
    """log Z at any size, for a model that knows it or has only rates and synchrony."""
    if (known := model._closed_form()) is not None:
        return known
    form = model._compiled()
    if form is None or form.n_units or form.has_pairs:
        return None
    rates, counts, _, _ = form.split(model._weights())
    by_count = np.r_[0.0, np.full(len(rates), -np.inf)]  # log Σ exp(−rates · x) at each count
    for rate in rates:
        by_count[1:] = np.logaddexp(by_count[1:], by_count[:-1] - rate)
    return Estimate(float(logsumexp(by_count - counts)), 0.0)


def exact(model: EnergyModel, rng: np.random.Generator) -> Estimate:
    if (known := closed_form(model)) is not None:
        return known
    if model.n_neurons > MOST_NEURONS:
        raise ValueError(
            f"The patterns of {model.n_neurons} neurons are too many to enumerate (the limit is "
            f"{MOST_NEURONS}). Use method='ais'."
        )
    parts = [logsumexp(-model._energies(chunk)) for chunk in all_patterns(model.n_neurons)]
    return Estimate(float(logsumexp(parts)), 0.0)
