"""The likelihood of data under a model."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rp_torch.data import as_raster
from rp_torch.models import EnergyModel


@dataclass(frozen=True)
class Evaluation:
    """The mean log₂ p of the patterns, and its standard error, which includes that of log Z."""

    bits_per_pattern: float
    stderr: float


def evaluate(model: EnergyModel, data: Any) -> Evaluation:
    """Score a normalized model on a `Raster`, tensor or array `[patterns, neurons]`."""
    log_z = model._log_z()
    log_probs = -model._energies(as_raster(data, model.n_neurons).patterns) - log_z.value
    blocks = [block.mean() for block in np.array_split(log_probs, min(32, len(log_probs)))]
    stderr = math.hypot(np.std(blocks, ddof=1) / math.sqrt(len(blocks)), log_z.stderr)
    return Evaluation(float(log_probs.mean()) / math.log(2), stderr / math.log(2))
