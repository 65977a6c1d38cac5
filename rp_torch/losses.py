"""Differentiable losses, with which any torch optimizer can train a model."""

import numpy as np
import torch
from torch import Tensor

from rp_torch import seeding
from rp_torch.backends import select
from rp_torch.checks import check_probability
from rp_torch.contract import patterns_for
from rp_torch.contract.matching import Patterns, check_logits
from rp_torch.models import EnergyModel
from rp_torch.nn.arrays import is_binary

__all__ = ["conditional", "contrastive", "probability_flow"]

_STEEPEST = 20.0  # past this exponent the flow grows linearly, so that it cannot overflow
_MOST_FLIPS = 64


def conditional(model: EnergyModel, x: Patterns, logits: Tensor | None = None) -> Tensor:
    """Returns the negative log pseudolikelihood of `model.given(logits)`, in nats per pattern.

    It is −Σ_i log p(x_i | the other neurons), averaged over the patterns (Besag, 1975). It needs
    neither samples nor log Z, and its minimum is at the true distribution. With a zero energy it
    is `BCEWithLogitsLoss`, summed over the neurons. Its value is not the likelihood.

    A model with no compiled form is evaluated once for each neuron, so with more than 64 neurons
    each call estimates the sum from a random 64.

    Args:
        x: patterns `[..., neurons]`.
        logits: `[..., neurons]`, which broadcast with `x`.

    Example:
        >>> circuit, network = rp.RPCircuit(100, 500, seed=0), torch.nn.Linear(3, 100)
        >>> x = rp.data.synthetic(100, 256).patterns
        >>> rp.losses.conditional(circuit, x, network(torch.randn(256, 3))).backward()
        >>> circuit.readout.weight.grad.shape
        torch.Size([500])
    """
    n, patterns, backend = model.n_neurons, patterns_for(model, x).detach(), select(model)
    rows = patterns.reshape(-1, n)
    neurons = (
        torch.randperm(n, device="cpu")[:_MOST_FLIPS]
        if backend.form is None and n > _MOST_FLIPS
        else None
    )
    costs = backend.spike_costs(rows) if neurons is None else backend.flip_costs(rows, neurons)
    chosen = slice(None) if neurons is None else neurons.to(costs.device)
    odds = -costs.reshape(*patterns.shape[:-1], -1)
    if logits is not None:
        logits = check_logits(model, logits)
        if any(
            1 != a != b != 1 for a, b in zip(logits.shape[::-1], patterns.shape[::-1], strict=False)
        ):
            raise ValueError(
                f"Expected logits that broadcast with the patterns' shape {tuple(patterns.shape)}, "
                f"got shape {tuple(logits.shape)}."
            )
        odds = odds + logits[..., chosen]
    signs = 2 * patterns.to(odds)[..., chosen] - 1
    return -n * torch.nn.functional.logsigmoid(signs * odds).mean()


def contrastive(model: EnergyModel, data: Patterns, samples: Patterns) -> Tensor:
    """Returns ⟨energy⟩_data − ⟨energy⟩_samples in nats, for patterns `[..., neurons]`.

    With `samples` from the model, such as `chains.advance(1)` of a `rp.sampling.Gibbs`, its
    gradient is that of the negative mean log-likelihood. Its value is not the likelihood.
    """
    return model(model.as_input(data)).mean() - model(model.as_input(samples).detach()).mean()


def probability_flow(
    model: EnergyModel,
    data: Patterns,
    echoes: Patterns | None = None,
    *,
    flip_probability: float | None = None,
    seed: int | None = None,
) -> Tensor:
    """Returns the mean of exp[(energy(x) − energy(x′)) / 2] over patterns x and their echoes x′.

    This is minimum probability flow (Sohl-Dickstein, Battaglino and DeWeese, 2011), which needs
    neither samples nor log Z.

    Args:
        data: patterns `[..., neurons]`.
        echoes: noisy copies of `data`. By default they are drawn here.
        flip_probability: the chance that a drawn echo differs in a neuron; by default, that of
            1.5 flips a pattern.
        seed: fixes the drawn echoes. In a training loop leave it out, or change it every step.
    """
    x = model.as_input(data)
    if echoes is None:
        chance = min(1.5 / model.n_neurons, 0.5)
        if flip_probability is not None:
            chance = check_probability("flip_probability", flip_probability)
        flips = torch.from_numpy(seeding.generator(seed).random(x.shape, np.float32) < chance)
        echoes = torch.where(flips.to(x.device), 1 - x, x)
    echoes = model.as_input(echoes)
    if echoes.shape != x.shape:
        raise ValueError(
            f"Expected echoes of the data's shape {tuple(x.shape)}, got {tuple(echoes.shape)}."
        )
    exponent = (_energy(model, x) - _energy(model, echoes)) / 2
    capped = exponent.clamp(max=_STEEPEST)
    return (capped.exp() * (1 + exponent - capped)).mean()


def _energy(model: EnergyModel, x: Tensor) -> Tensor:
    """`model(x)`, on the kernels where no gradient is wanted."""
    if torch.is_grad_enabled() or not (backend := select(model)).compiled or not is_binary(x):
        return model(x)
    return backend.differentiable_energies(x.reshape(-1, model.n_neurons)).view(x.shape[:-1])
