"""The reshaped projections of Mayzel and Schneidman (eLife 2024)."""

import math
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from rp_torch import seeding
from rp_torch.checks import check_count, check_memory, check_positive, warn
from rp_torch.contract import (
    Sigmoids,
)
from rp_torch.contract.energy import Settings
from rp_torch.contract.matching import Patterns
from rp_torch.models.base import EnergyModel
from rp_torch.nn import Readout
from rp_torch.nn.fixed import FixedBuffers
from rp_torch.nn.plastic import PlasticProjection

_SPIKE_COST = 3.0  # nats, before training


class ReshapedRP(FixedBuffers, EnergyModel):
    """Sparse sigmoid projections whose weights are learned, under a fixed readout.

        h_i(x) = sigmoid(β (Σ_j a_ij x_j − θ))        energy(x) = Σ_i λ_i h_i(x),  λ_i = 1

    `model.readout.requires_grad_()` lets λ learn as well.

    Args:
        n_neurons: the width of a pattern.
        n_projections: the number of features h. Each adds under 1 nat to the cost of a spike, so
            every neuron should feed ten of them or more.
        indegree: the number of neurons that feed each projection.
        threshold: θ.
        slope: β.
        total_weight: the homeostatic form, in which each projection's Σ_j |a_ij| stays at this.
        max_weight: the bounded form, in which no |a_ij| exceeds this.
        seed: fixes the wiring and the starting weights.
    """

    projection: PlasticProjection
    theta: Tensor
    slope: Tensor
    _seed: int | None = None

    def __init__(
        self,
        n_neurons: int,
        n_projections: int = 1000,
        *,
        indegree: int = 5,
        threshold: float = 0.5,
        slope: float = 3.0,
        total_weight: float | None = None,
        max_weight: float | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(n_neurons, check_count("n_projections", n_projections))
        n, indegree = self.n_neurons, min(check_count("indegree", indegree), self.n_neurons)
        if not isinstance(threshold, Real) or not math.isfinite(threshold):
            raise ValueError(f"Expected threshold to be a finite number, got {threshold!r}.")
        numbers = {"theta": float(threshold), "slope": check_positive("slope", slope)}
        self._fix(**{name: torch.tensor(value, device="cpu") for name, value in numbers.items()})
        if total_weight is not None and max_weight is not None:
            raise ValueError(
                "Expected total_weight (the homeostatic form) or max_weight (the bounded form), "
                "got both. Leave one out."
            )
        limits = [
            None if value is None else check_positive(name, value)
            for name, value in [("total_weight", total_weight), ("max_weight", max_weight)]
        ]
        check_memory(
            100 * n_projections * indegree,
            f"A circuit of {n_projections:,} projections",
            "Lower n_projections or indegree.",
        )
        self._seed, rng = seed, seeding.generator(seed)
        inputs = _deal(n, n_projections, indegree, rng)
        with torch.device("cpu"):
            start = _starting_projection(n, inputs, limits, *numbers.values(), rng)
        self.projection = PlasticProjection(n, start.inputs, start.raw.detach(), *limits)
        self._modules["readout"] = self._modules.pop("readout")  # print in the order of use
        self.readout = Readout(n_projections, initial=1).requires_grad_(False)
        if unread := n - len(np.unique(inputs)):
            warn(
                f"No projection reads {unread} of the {n} neurons, so the circuit fires them half "
                "of the time. Raise n_projections or indegree."
            )

    @property
    def n_projections(self) -> int:
        return len(self.projection.inputs)

    def features(self, x: Patterns) -> Tensor:
        """The features, each between 0 and 1: `[..., neurons]` → `[..., projections]`."""
        return torch.sigmoid(self.slope * (self.projection(self.as_input(x)) - self.theta))

    def compiled_form(self) -> Sigmoids:
        weight, bias = self.slope * self.projection.weight, float(-self.slope * self.theta)
        return Sigmoids(self.projection.inputs, weight, bias)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Forget the training, and draw the weights anew on the same wiring."""
        super().reset_parameters()
        settings, inputs = self.rebuild_settings(), self.projection.inputs.numpy(force=True)
        rng, limits = seeding.generator(self._seed), ("total_weight", "max_weight")
        _deal(self.n_neurons, *inputs.shape, rng)  # so that a seed gives its first weights again
        numbers = [settings.get(name) for name in limits], settings["threshold"], settings["slope"]
        self.projection.raw.copy_(_starting_projection(self.n_neurons, inputs, *numbers, rng).raw)

    def rebuild_settings(self) -> Settings:
        numbers = {
            "threshold": self.theta,
            "slope": self.slope,
            "total_weight": self.projection.total_weight,
            "max_weight": self.projection.max_weight,
        }
        return {
            "n_neurons": self.n_neurons,
            "n_projections": self.n_projections,
            "indegree": self.projection.inputs.shape[1],
            **{name: float(value) for name, value in numbers.items() if value is not None},
        }


def _deal(n: int, n_projections: int, indegree: int, rng: np.random.Generator) -> np.ndarray:
    """Inputs `[projections, indegree]`, dealt from shuffled decks to give equal shares."""
    hands = -(-n // indegree)  # the last hand of a deck is filled up from its first cards
    decks = rng.permuted(np.tile(np.arange(n), (-(-n_projections // hands), 1)), axis=1)
    return np.sort(decks[:, np.arange(hands * indegree) % n].reshape(-1, indegree)[:n_projections])


@torch.no_grad()
def _starting_projection(
    n: int,
    inputs: np.ndarray,
    limits: list[float | None],
    threshold: float,
    slope: float,
    rng: np.random.Generator,
) -> PlasticProjection:
    """Random weights, shifted until each neuron fires sparsely, to start near any data."""
    size, indegree = inputs.shape
    # The more projections two neurons share, the weaker each must be not to couple them.
    spread = 0.5 / max(size * (indegree / n) ** 2 / 3, 1) ** 0.25
    if (total_weight := limits[0]) is not None:
        spread = 1.25 * total_weight / indegree
    theta, beta = torch.tensor(threshold), torch.tensor(slope)
    raw = torch.from_numpy(rng.normal(0, spread, inputs.shape)).to(theta)
    projection = PlasticProjection(n, torch.from_numpy(inputs), raw, *limits)
    flat, resting = projection.inputs.flatten(), torch.sigmoid(-beta * theta)
    for _ in range(20):
        added = torch.sigmoid(beta * (projection.weight - theta)) - resting
        shifts = (_SPIKE_COST - flat.bincount(added.flatten())) / flat.bincount() / (beta / 4)
        projection.raw.add_(shifts[flat].view(raw.shape).clamp(-0.05, 0.05))
    return projection
