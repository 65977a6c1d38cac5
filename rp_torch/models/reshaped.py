"""The reshaped projections of Mayzel and Schneidman (eLife 2024)."""

import math
from numbers import Real
from typing import Self

import numpy as np
import torch
from torch import Tensor

from rp_torch import seeding
from rp_torch.checks import check_count, check_positive, warn
from rp_torch.contract import Sigmoids, write_readout
from rp_torch.contract.energy import Settings
from rp_torch.contract.matching import Patterns
from rp_torch.errors import ArgumentError
from rp_torch.models.base import EnergyModel
from rp_torch.models.circuit import check_circuit_size
from rp_torch.nn import Readout
from rp_torch.nn.arrays import Matrix, Numbers, as_matrix, one_each
from rp_torch.nn.fixed import FixedBuffers
from rp_torch.nn.plastic import PlasticProjection

_SPIKE_COST = 3.0  # nats, before training


class ReshapedRP(FixedBuffers, EnergyModel):
    """Sparse sigmoid projections whose weights are learned, under a fixed readout.

        h_i(x) = sigmoid(β (Σ_j a_ij x_j − θ))        energy(x) = Σ_i λ_i h_i(x),  λ_i = 1

    Calling it returns the energy in nats: `[..., neurons]` → `[...]`.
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

    Example:
        >>> model = rp.ReshapedRP(10, n_projections=100, seed=0)
        >>> model.projection.weight.shape, model(torch.ones(3, 10)).shape
        (torch.Size([100, 5]), torch.Size([3]))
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
            raise ArgumentError(
                f"Expected threshold to be a finite number, got {threshold!r}.", "threshold"
            )
        numbers = {"theta": float(threshold), "slope": check_positive("slope", slope)}
        self._fix(**{name: torch.tensor(value, device="cpu") for name, value in numbers.items()})
        if total_weight is not None and max_weight is not None:
            raise ArgumentError(
                "Expected total_weight (the homeostatic form) or max_weight (the bounded form), "
                "got both. Leave one out.",
                "total_weight",
                "max_weight",
            )
        limits = [
            None if value is None else check_positive(name, value)
            for name, value in [("total_weight", total_weight), ("max_weight", max_weight)]
        ]
        check_circuit_size(n_projections, indegree, n)
        self._seed, rng = seed, seeding.generator(seed)
        inputs = _deal(n, n_projections, indegree, rng)
        with torch.device("cpu"):
            start = _starting_projection(n, inputs, limits, *numbers.values(), rng)
        self._wire(PlasticProjection(n, start.inputs, start.raw.detach(), *limits))
        _warn_of_unread(n, inputs, "Raise n_projections or indegree.", "n_projections", "indegree")

    @classmethod
    def from_weights(
        cls,
        projections: Matrix,
        thresholds: Numbers,
        readout: Numbers | None = None,
        *,
        slope: float = 3.0,
    ) -> Self:
        """Returns the circuit whose a are `projections [projections, neurons]`, dense or sparse.

        `thresholds` and `readout` are one number or `[projections]`; the readout is 1 by default.
        A fit reshapes the weights that are not 0. To fit the readout alone, call
        `model.projection.requires_grad_(False)` and `model.readout.requires_grad_()`.

        Example:
            >>> model = rp.ReshapedRP.from_weights([[1, 1, 0], [0, 0, 2]], [1, 0], slope=5)
            >>> model.features([1, 0, 0]).tolist()
            [0.5, 0.5]
        """
        matrix = as_matrix("projections", projections)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        (size, n), degrees = matrix.shape, np.diff(matrix.indptr)
        theta, slope = one_each("thresholds", thresholds, size), check_positive("slope", slope)
        wired = np.arange(max(degrees.max(), 1)) < degrees[:, None]
        inputs, raw = np.empty(wired.shape, np.int64), np.zeros(wired.shape)
        inputs[wired], raw[wired] = matrix.indices, matrix.data
        for row, mask in zip(inputs, wired, strict=True):  # the kernels need rows of one length
            row[~mask] = np.setdiff1d(np.arange(len(row)), row[mask])[: (~mask).sum()]
        model = cls._of(n, inputs, raw, wired, theta, slope)
        if readout is not None:
            write_readout(model, one_each("readout", readout, size))
        _warn_of_unread(n, matrix.indices, "Add projections that read them.")
        return model

    @classmethod
    def _of(
        cls,
        n: int,
        inputs: np.ndarray,
        raw: np.ndarray,
        wired: np.ndarray,
        theta: np.ndarray,
        slope: float,
    ) -> Self:
        def floats(values: np.ndarray | float) -> Tensor:
            return torch.tensor(values, dtype=torch.get_default_dtype(), device="cpu")

        model = cls.__new__(cls)
        EnergyModel.__init__(model, int(n), len(inputs))
        cls._fix(model, theta=floats(theta), slope=floats(slope))
        cls._wire(model, GivenProjection(n, torch.from_numpy(inputs), floats(raw), floats(wired)))
        return model

    def _wire(self, projection: PlasticProjection) -> None:
        self.projection = projection
        self._modules["readout"] = self._modules.pop("readout")  # print in the order of use
        self.readout = Readout(len(projection.inputs), initial=1).requires_grad_(False)

    @property
    def n_projections(self) -> int:
        """The number of features."""
        return len(self.projection.inputs)

    def features(self, x: Patterns) -> Tensor:
        """Returns the features, each from 0 to 1: `[..., neurons]` → `[..., projections]`."""
        return torch.sigmoid(self.slope * (self.projection(self.as_input(x)) - self.theta))

    def compiled_form(self) -> Sigmoids:
        weight, bias = self.slope * self.projection.weight, -self.slope * self.theta
        return Sigmoids(self.projection.inputs, weight, bias if bias.ndim else float(bias))

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Forget the training, and draw the weights anew on the same wiring."""
        super().reset_parameters()
        settings, inputs = self.rebuild_settings(), self.projection.inputs.numpy(force=True)
        rng, limits = seeding.generator(self._seed), ("total_weight", "max_weight")
        _deal(self.n_neurons, len(inputs), inputs.shape[1], rng)  # for a seed's first weights again
        numbers = [settings.get(name) for name in limits], settings["threshold"], settings["slope"]
        self.projection.raw.copy_(_starting_projection(self.n_neurons, inputs, *numbers, rng).raw)

    def rebuild_settings(self) -> Settings:
        numbers = {
            "threshold": self.theta.mean(),
            "slope": self.slope,
            "total_weight": self.projection.total_weight,
            "max_weight": self.projection.max_weight,
        }
        return {
            "n_neurons": self.n_neurons,
            "n_projections": self.n_projections,
            "indegree": self.projection.inputs.shape[1],
            **{name: float(value) for name, value in numbers.items() if value is not None},
            **({"given": True} if isinstance(self.projection, GivenProjection) else {}),
        }

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        if not settings.get("given"):
            return cls(**settings)
        inputs = np.tile(np.arange(settings["indegree"]), (settings["n_projections"], 1))
        zeros = np.zeros(inputs.shape)
        return cls._of(settings["n_neurons"], inputs, zeros, zeros, zeros[:, 0], 1.0)


class GivenProjection(PlasticProjection):
    """A user's wiring, in which the inputs that are not `wired` only fill up the shorter rows."""

    wired: Tensor

    def __init__(self, n_neurons: int, inputs: Tensor, raw: Tensor, wired: Tensor) -> None:
        super().__init__(int(n_neurons), inputs, raw, None, None)
        self._fix(wired=wired)

    @property
    def weight(self) -> Tensor:
        return self.raw * self.wired


def _warn_of_unread(n: int, inputs: np.ndarray, advice: str, *arguments: str) -> None:
    if unread := n - len(np.unique(inputs)):
        warn(
            f"No projection reads {unread} of the {n} neurons, so the circuit fires them half of "
            f"the time. {advice}",
            *arguments,
        )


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
