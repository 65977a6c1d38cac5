"""`rp.normalize`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rp_torch.checks import check_choice, check_options
from rp_torch.models import EnergyModel, Estimate
from rp_torch.normalization.annealed import annealed
from rp_torch.normalization.exact import closed_form, exact


def auto(model: EnergyModel, rng: np.random.Generator, *, tolerance: float = 0.005) -> Estimate:
    if model.n_neurons <= 20:
        return exact(model, rng)
    return closed_form(model) or annealed(model, rng, tolerance=tolerance)


METHODS: dict[str, Callable[..., Estimate]] = {"auto": auto, "exact": exact, "ais": annealed}


def normalize(
    model: EnergyModel, method: str = "auto", seed: int | None = None, **options: Any
) -> Estimate:
    """Estimate log Z in nats, and keep it on the model until its parameters change."""
    estimator = METHODS[check_choice("method", method, METHODS)]
    check_options(f"method={method!r}", options, estimator)
    model.normalizer = estimate = estimator(model, np.random.default_rng(seed), **options)
    return estimate
