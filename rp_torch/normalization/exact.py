"""log Z as an exact sum."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.special import logsumexp
from torch import Tensor

from rp_torch.backends import select
from rp_torch.contract import Energy, Estimate

MOST_NEURONS = 28
_CHUNK_BITS = 16


def patterns_of(codes: Tensor, n_neurons: int) -> Tensor:
    """`[...]` → `uint8 [..., neurons]`. Neuron j is bit j of a pattern's code."""
    return (codes[..., None] >> torch.arange(n_neurons, device=codes.device) & 1).to(torch.uint8)


def all_patterns(n_neurons: int) -> Iterator[Tensor]:
    """The 2ⁿ patterns in the order of their codes, in chunks `uint8 [patterns, neurons]`."""
    low = min(n_neurons, _CHUNK_BITS)
    first = patterns_of(torch.arange(2**low, device="cpu"), n_neurons)
    for high in range(2 ** (n_neurons - low)):
        yield first | patterns_of(torch.tensor(high << low, device="cpu"), n_neurons)


@torch.no_grad()
def closed_form(model: Energy) -> Estimate | None:
    """log Z at any size, for a model that has a closed form."""
    log_z = select(model).log_z()
    return None if log_z is None else Estimate(float(log_z), 0.0)


def exact(model: Energy, rng: np.random.Generator) -> Estimate:
    if (known := closed_form(model)) is not None:
        return known
    if model.n_neurons > MOST_NEURONS:
        raise ValueError(
            f"The patterns of {model.n_neurons} neurons are too many to enumerate (the limit is "
            f"{MOST_NEURONS}). Use method='ais'."
        )
    backend = select(model)
    parts = [logsumexp(-backend.energies(chunk)) for chunk in all_patterns(model.n_neurons)]
    return Estimate(float(logsumexp(parts)), 0.0)
