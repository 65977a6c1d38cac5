"""Markov chains, with the same interface on every engine."""

import zlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

import numpy as np
import torch
from torch import Tensor

from rp_torch.kernels import bits
from rp_torch.kernels.chains import Moves

if TYPE_CHECKING:
    from rp_torch.backends.base import Backend


class Engine(Protocol):
    """Moves a multiple of 64 chains, under the readout's current values.

    An engine that tracks each chain's energy may also have `anneal`, as in `kernels.annealing`.
    """

    random: Tensor
    """The state of its generators."""

    def patterns(self) -> Tensor:
        """A copy of the states, `uint8 [chains, neurons]` on the CPU."""

    def place(self, patterns: Tensor) -> None: ...

    def condition(self, rows: np.ndarray | None) -> None:
        """Take logits `[chains, neurons]` that add to those of every `sweep`."""

    def sweep(self, moves: Moves) -> np.ndarray:
        """Returns how often each feature was on, where `moves` asks for that."""

    def energy(self) -> np.ndarray: ...

    def packed(self) -> np.ndarray:
        """A copy of the states, `uint64 [blocks, neurons]`."""


class Chains:
    """Chains under p(x) ∝ exp(logits · x − energy(x)), from `patterns [64 * blocks, neurons]`.

    Args:
        follow: gives the model's backend as it is now, for chains that outlive changes to it.

    Attributes:
        logits: `[1, neurons]` for all chains, or `[chains, neurons]`.
        free: the neurons that some chain may change.
    """

    def __init__(
        self,
        backend: "Backend",
        patterns: Tensor,
        rng: np.random.Generator,
        metropolis: bool = False,
        follow: Callable[[], "Backend"] | None = None,
    ) -> None:
        self._backend, self._follow, self._metropolis = backend, follow, metropolis
        self._engine = backend.engine(patterns, rng)
        self.n_chains, self.n_neurons = patterns.shape
        self.condition(np.zeros(self.n_neurons))

    @property
    def engine(self) -> Engine:
        if self._follow and not self._backend.same_as(backend := self._follow()):
            old = self._engine
            rng = np.random.default_rng(zlib.crc32(old.random.numpy().data))
            self._backend, self._engine = backend, backend.engine(old.patterns(), rng)
            self._take_random(old.random)
            self.condition(self.logits)
        return self._engine

    def condition(self, logits: np.ndarray) -> None:
        """Set logits `[neurons]` or `[chains, neurons]`. +∞ clamps a neuron on, and −∞ off."""
        self.logits = np.atleast_2d(logits)
        clamped = np.isinf(self.logits)
        self._clamped = clamped if clamped.any() else None
        self.free = np.flatnonzero(~clamped.all(0))
        per_chain = len(self.logits) > 1
        self._shared = np.zeros(self.n_neurons) if per_chain else self.logits[0]
        self._engine.condition(self.logits if per_chain else None)
        if self._clamped is not None:
            self.place(self.patterns())

    def patterns(self) -> Tensor:
        """A copy of the states, `uint8 [chains, neurons]` on the CPU."""
        return self._engine.patterns()

    def place(self, patterns: Tensor) -> None:
        """Move the chains to these states, except that clamped neurons keep their values."""
        if self._clamped is not None:
            patterns = torch.from_numpy(np.where(self._clamped, self.logits > 0, patterns.numpy()))
        self._engine.place(patterns)

    def sweep(
        self,
        n_sweeps: int,
        *,
        beta: float = 1.0,
        logits: np.ndarray | None = None,
        count_every: int = 0,
    ) -> np.ndarray:
        """Sweep with the energy times `beta`, and `logits [neurons]` on top of the chains' own.

        Returns how often each feature was on, over all chains after every `count_every` sweeps.
        """
        shared = self._shared if logits is None else self._shared + logits
        moves = Moves(n_sweeps, beta, shared, self.free, self._metropolis, count_every)
        return self.engine.sweep(moves)

    def anneal(self, fields: np.ndarray, betas: np.ndarray) -> np.ndarray:
        """Sweep at each of a few dozen `betas[1:]` under β · energy + (1 − β) · fields · x.

        Returns the work done on each chain: Σ Δβ · (energy − fields · x) before each sweep.
        """
        if at_once := getattr(self.engine, "anneal", None):
            start = (betas[-1] - betas[0]) * (self.energy() - self.linear(fields))
            return start + at_once(Moves(1, 1, self._shared, self.free, False, 0), fields, betas)
        work = np.zeros(self.n_chains)
        for beta, change in zip(betas[1:], np.diff(betas), strict=True):
            work += change * (self.energy() - self.linear(fields))
            self.sweep(1, beta=beta, logits=(beta - 1) * fields)
        return work

    def energy(self) -> np.ndarray:
        """The model's energy of each chain, without logits, `float64 [chains]`."""
        return self.engine.energy()

    def linear(self, field: np.ndarray) -> np.ndarray:
        """field · x of each chain, `float64 [chains]`."""
        return bits.times(self.packed(), field)

    def packed(self) -> np.ndarray:
        """A copy of the states as bits, `uint64 [blocks, neurons]`."""
        return self._engine.packed()

    def state_dict(self) -> dict[str, Tensor]:
        return {"patterns": self.patterns(), "random": self._engine.random}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        self._take_random(state["random"].cpu())
        self.place(state["patterns"].cpu())

    def _take_random(self, state: Tensor) -> None:
        if state.dtype == self._engine.random.dtype:  # else it is another engine's generator
            self._engine.random = state
