"""Differentiable losses, with which any torch optimizer can train a model."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from rp_torch.checks import check_probability
from rp_torch.models import EnergyModel

__all__ = ["contrastive", "probability_flow"]

_STEEPEST = 20.0  # past this exponent the flow grows linearly, so that it cannot overflow


def contrastive(model: EnergyModel, data: Any, samples: Any) -> Tensor:
    """⟨energy⟩_data − ⟨energy⟩_samples, for patterns `[..., neurons]`.

    With `samples` from the model, such as `chains.advance(1)` of a `rp.sampling.Gibbs`, its
    gradient is that of the negative mean log-likelihood. Its value is not the likelihood.
    """
    return model(model._input(data)).mean() - model(model._input(samples).detach()).mean()


def probability_flow(
    model: EnergyModel,
    data: Any,
    echoes: Any = None,
    *,
    flip_probability: float | None = None,
    seed: int | None = None,
) -> Tensor:
    """The mean of exp[(energy(x) − energy(x′)) / 2] over patterns x and their echoes x′.

    This is minimum probability flow (Sohl-Dickstein, Battaglino and DeWeese, 2011), which needs
    neither samples nor log Z.

    Args:
        data: patterns `[..., neurons]`.
        echoes: noisy copies of `data`. By default they are drawn here.
        flip_probability: the chance that a drawn echo differs in a neuron; by default, that of
            1.5 flips a pattern.
        seed: fixes the drawn echoes. In a training loop leave it out, or change it every step.
    """
    x = model._input(data)
    if echoes is None:
        default = min(1.5 / model.n_neurons, 0.5)
        chance = (
            default
            if flip_probability is None
            else check_probability("flip_probability", flip_probability)
        )
        flips = torch.from_numpy(np.random.default_rng(seed).random(x.shape, np.float32) < chance)
        echoes = torch.where(flips.to(x.device), 1 - x, x)
    echoes = model._input(echoes)
    if echoes.shape != x.shape:
        raise ValueError(
            f"Expected echoes of the data's shape {tuple(x.shape)}, got {tuple(echoes.shape)}."
        )
    exponent = (model(x) - model(echoes)) / 2
    capped = exponent.clamp(max=_STEEPEST)
    return (capped.exp() * (1 + exponent - capped)).mean()
