"""The reshaped projections of Mayzel and Schneidman (eLife 2024)."""

import math
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rp_torch.checks import check_count, check_memory, check_positive, warn
from rp_torch.kernels import bits, sigmoid
from rp_torch.kernels.random import new_streams
from rp_torch.models.base import EnergyModel, _as_bytes
from rp_torch.nn.plastic import PlasticProjection

_SPIKE_COST = 3.0  # nats, before training


class ReshapedRP(EnergyModel):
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
        self.register_buffer("theta", torch.tensor(float(threshold)))
        self.register_buffer("slope", torch.tensor(check_positive("slope", slope)))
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
        rng = np.random.default_rng(seed)
        inputs = _deal(n, n_projections, indegree, rng)
        # The more projections two neurons share, the weaker each must be not to couple them.
        spread = 0.5 / max(n_projections * (indegree / n) ** 2 / 3, 1) ** 0.25
        if total_weight is not None:
            spread = 1.25 * total_weight / indegree
        raw = torch.from_numpy(rng.normal(0, spread, inputs.shape)).to(self._like())
        self.projection = PlasticProjection(n, torch.from_numpy(inputs), raw, *limits)
        self._modules["readout"] = self._modules.pop("readout")  # print in the order of use
        self.readout.requires_grad_(False).weight.fill_(1)
        self._balance()
        if unread := n - len(np.unique(inputs)):
            warn(
                f"No projection reads {unread} of the {n} neurons, so the circuit fires them half "
                "of the time. Raise n_projections or indegree."
            )

    @property
    def n_projections(self) -> int:
        return len(self.projection.inputs)

    def features(self, x: Any) -> Tensor:
        """The features, each between 0 and 1: `[..., neurons]` → `[..., projections]`."""
        return torch.sigmoid(self.slope * (self.projection(self._input(x)) - self.theta))

    @torch.no_grad()
    def _balance(self) -> None:
        """Shift each neuron's weights until it fires sparsely, so training starts near any data."""
        inputs, raw = self.projection.inputs.flatten(), self.projection.raw
        resting = torch.sigmoid(-self.slope * self.theta)
        for _ in range(20):
            added = torch.sigmoid(self.slope * (self.projection.weight - self.theta)) - resting
            costs = inputs.bincount(added.flatten())
            shifts = (_SPIKE_COST - costs) / inputs.bincount() / (self.slope / 4)
            raw.add_(shifts[inputs].view(raw.shape).clamp(-0.05, 0.05))

    def _is_linear(self) -> bool:
        return False

    def _units(self, beta: float = 1.0) -> sigmoid.Units:
        """`beta` times the energy, as the kernels take it."""
        weight = (self.slope * self.projection.weight).float().numpy(force=True)
        if not np.isfinite(weight).all():
            raise ValueError(
                "The projections hold NaN or infinite weights. Train again with a smaller step."
            )
        return sigmoid.Units(
            self.projection.inputs.numpy(force=True).astype(np.uint32),
            weight,
            (beta * self._weights()).astype(np.float32),
            np.float32(float(-self.slope * self.theta)),
        )

    def _fits_kernels(self) -> bool:
        like = self._like()
        is_ours = type(self)._own_chains is ReshapedRP._own_chains  # not a subclass's own energy
        return is_ours and like.device.type == "cpu" and like.dtype == torch.float32

    def _energies(self, patterns: Tensor) -> np.ndarray:
        if not self._fits_kernels():
            return super()._energies(patterns)
        return sigmoid.energy(self._units(), bits.pack(_as_bytes(patterns)))[: len(patterns)]

    def _stand_in(self, patterns: Tensor, mass: np.ndarray) -> Tensor | None:
        """A number with the gradient of Σ mass · energy, if the kernels can supply one."""
        if not self._fits_kernels():
            return None
        padded = np.zeros(bits.LANES * bits.n_blocks(len(mass)), np.float32)
        padded[: len(mass)] = mass
        states = bits.pack(_as_bytes(patterns))
        slopes = torch.from_numpy(sigmoid.gradient(self._units(), states, padded))
        weights = torch.column_stack([self.slope * self.projection.weight, self.readout.weight])
        return (slopes * weights).sum()

    def _own_chains(
        self, patterns: Tensor, rng: np.random.Generator, free: np.ndarray, metropolis: bool
    ) -> Any:
        on_cpu = self._like().device.type == "cpu"
        return _SigmoidEngine(self, patterns, rng, free, metropolis) if on_cpu else None

    def _settings(self) -> dict[str, Any]:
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


class _SigmoidEngine:
    """A `sampling.engines.Engine` on the sigmoid kernels. It counts no features."""

    def __init__(
        self,
        model: ReshapedRP,
        patterns: Tensor,
        rng: np.random.Generator,
        free: np.ndarray,
        metropolis: bool,
    ) -> None:
        self.model, self.free, self.metropolis = model, free, metropolis
        self.streams = new_streams(bits.n_blocks(len(patterns)), rng)
        self.inputs = np.zeros(0)
        self.place(patterns)

    def patterns(self) -> Tensor:
        return torch.from_numpy(bits.unpack(self.states))

    def place(self, patterns: Tensor) -> None:
        self.states = bits.pack(_as_bytes(patterns))

    def sweep(
        self,
        n_sweeps: int,
        *,
        beta: float = 1.0,
        field: np.ndarray | None = None,
        count_every: int = 0,
    ) -> np.ndarray:
        n, units = self.model.n_neurons, self.model._units(beta)
        if not np.array_equal(units.inputs, self.inputs):
            self.inputs, self.wires = units.inputs, sigmoid.fanout(units.inputs, n)
        field = (np.zeros(n) if field is None else field).astype(np.float32)
        plan = field, self.free, n_sweeps, self.metropolis
        sigmoid.sweep(units, self.wires, self.states, self.streams, *plan)
        return np.zeros(0)

    def energy(self) -> np.ndarray:
        return sigmoid.energy(self.model._units(), self.states)

    def linear(self, field: np.ndarray) -> np.ndarray:
        return bits.times(self.states, field)

    def state_dict(self) -> dict[str, Tensor]:
        return {"patterns": self.patterns(), "random": torch.tensor(self.streams.view(np.int32))}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        self.streams = state["random"].numpy().view(np.uint32).copy()
        self.place(state["patterns"])
