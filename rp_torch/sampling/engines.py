"""The two ways to move chains: on the compiled form, and in plain torch."""

from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from rp_torch.checks import check_memory
from rp_torch.kernels import bits
from rp_torch.kernels.chains import PROPOSAL_RATE, LaneChains
from rp_torch.kernels.form import Form
from rp_torch.models import EnergyModel


class Engine(Protocol):
    """Chains, a multiple of 64 of them, that follow a model as it changes."""

    def patterns(self) -> Tensor:
        """A copy of the states, `uint8 [chains, neurons]` on the CPU."""

    def place(self, patterns: Tensor) -> None:
        """Move the chains to these states."""

    def sweep(
        self,
        n_sweeps: int,
        *,
        beta: float = 1.0,
        field: np.ndarray | None = None,
        count_every: int = 0,
    ) -> np.ndarray:
        """Sweep under beta · energy + field · x; count the features every `count_every` sweeps."""

    def energy(self) -> np.ndarray:
        """The model's energy of each chain, `float64 [chains]`."""

    def linear(self, field: np.ndarray) -> np.ndarray:
        """field · x of each chain, `float64 [chains]`."""

    def state_dict(self) -> dict[str, Tensor]: ...

    def load_state_dict(self, state: dict[str, Tensor]) -> None: ...


def start_engine(
    model: EnergyModel,
    patterns: Tensor,
    rng: np.random.Generator,
    *,
    free: np.ndarray | None = None,
    metropolis: bool = False,
) -> Engine:
    """Chains from `patterns [64 * blocks, neurons]` that update the `free` neurons (all)."""
    free = np.arange(model.n_neurons) if free is None else free
    if (own := model._own_chains(patterns, rng, free, metropolis)) is not None:
        return own
    engine = CompiledEngine if model._compiled() else TorchEngine
    return engine(model, patterns, rng, free, metropolis)


class CompiledEngine:
    def __init__(
        self,
        model: EnergyModel,
        patterns: Tensor,
        rng: np.random.Generator,
        free: np.ndarray,
        metropolis: bool,
    ) -> None:
        self.model = model
        self.moves: dict[str, Any] = {"free": free, "metropolis": metropolis}
        form = self._form()
        check_memory(
            len(patterns) * form.wiring.rest.nbytes,
            f"{len(patterns):,} chains on {form.n_units:,} projections",
            "Lower n_chains or n_projections.",
        )
        self.lanes = LaneChains(form, patterns.numpy(), rng)

    def patterns(self) -> Tensor:
        return torch.from_numpy(bits.unpack(self.lanes.states))

    def place(self, patterns: Tensor) -> None:
        self.lanes.place(self._form(), bits.pack(patterns.numpy()))

    def sweep(
        self,
        n_sweeps: int,
        *,
        beta: float = 1.0,
        field: np.ndarray | None = None,
        count_every: int = 0,
    ) -> np.ndarray:
        readout = beta * self.model._weights()
        return self._current().sweep(
            readout, n_sweeps, field=field, count_every=count_every, **self.moves
        )

    def energy(self) -> np.ndarray:
        return self._current().energy(self.model._weights())

    def linear(self, field: np.ndarray) -> np.ndarray:
        return bits.times(self.lanes.states, field)

    def state_dict(self) -> dict[str, Tensor]:
        return {
            "patterns": self.patterns(),
            "random": torch.tensor(self.lanes.streams.view(np.int32)),
        }

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        self.lanes.streams = state["random"].numpy().view(np.uint32).copy()
        self.place(state["patterns"])

    def _form(self) -> Form:
        if (form := self.model._compiled()) is None:
            raise RuntimeError(
                "The model left the CPU after its chains were made. Make new chains."
            )
        return form

    def _current(self) -> LaneChains:
        if (form := self._form()) is not self.lanes.form:  # projections were replaced
            self.lanes.place(form, self.lanes.states)
        return self.lanes


class TorchEngine:
    """Needs only `model(x)`, on any device. It is also the reference for the kernels."""

    def __init__(
        self,
        model: EnergyModel,
        patterns: Tensor,
        rng: np.random.Generator,
        free: np.ndarray,
        metropolis: bool,
    ) -> None:
        self.model, self.free, self.metropolis = model, free, metropolis
        self.generator = torch.Generator().manual_seed(int(rng.integers(2**63)))
        self.place(patterns)

    def patterns(self) -> Tensor:
        return self.x.to("cpu", torch.uint8, copy=True)

    def place(self, patterns: Tensor) -> None:
        self.x = patterns.to(self.model._like(), copy=True)

    @torch.no_grad()
    def sweep(
        self,
        n_sweeps: int,
        *,
        beta: float = 1.0,
        field: np.ndarray | None = None,
        count_every: int = 0,
    ) -> np.ndarray:
        x = self.x = self.x.to(self.model._like())
        counts = np.zeros(self.model.n_features or 0)
        energy = torch.from_numpy(self.energy()).to(x)  # this call also checks the user's energy
        for sweep in range(1, n_sweeps + 1):
            chances = torch.rand(len(self.free), len(x), generator=self.generator).to(x.device)
            for neuron, chance in zip(self.free.tolist(), chances, strict=True):
                step = 1 - 2 * x[:, neuron]
                x[:, neuron] += step
                proposed = self.model(x)
                cost = beta * (proposed - energy) + (0 if field is None else field[neuron] * step)
                rate = (
                    PROPOSAL_RATE * (-cost).exp().clamp(max=1)
                    if self.metropolis
                    else (-cost).sigmoid()
                )
                flips = chance < rate
                x[:, neuron] -= step * ~flips
                energy = torch.where(flips, proposed, energy)
            if count_every and sweep % count_every == 0:
                counts += self.model._feature_counts(x)
        return counts

    def energy(self) -> np.ndarray:
        return self.model._energies(self.x)

    def linear(self, field: np.ndarray) -> np.ndarray:
        return bits.times(bits.pack(self.patterns().numpy()), field)

    def state_dict(self) -> dict[str, Tensor]:
        return {"patterns": self.patterns(), "random": self.generator.get_state()}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        self.generator.set_state(state["random"])
        self.place(state["patterns"])
