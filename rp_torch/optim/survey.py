"""A quick sample of a model in training, for the rules that keep no chains of their own."""

import math

import numpy as np
import torch
from torch import Tensor

from rp_torch.data import Raster
from rp_torch.models import EnergyModel
from rp_torch.sampling.engines import start_engine


def model_patterns(
    model: EnergyModel, raster: Raster, size: int, rng: np.random.Generator, burn_in: int = 64
) -> Tensor:
    """At least `size` patterns, two sweeps apart, from chains that began on the data."""
    n_chains = 512
    chains = start_engine(model, raster.patterns[rng.integers(len(raster), size=n_chains)], rng)
    chains.sweep(burn_in)
    draws = []
    for _ in range(max(1, math.ceil(size / n_chains))):
        chains.sweep(2)
        draws.append(chains.patterns())
    return torch.cat(draws)
