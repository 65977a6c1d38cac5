"""The forward engine and the tensor engine: chains in plain torch, on any device.

Nothing is copied to the host inside a sweep.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rp_torch.backends.units import Group, Terms, Units
from rp_torch.contract import evaluating, like
from rp_torch.contract.probing import already_checked
from rp_torch.kernels import bits
from rp_torch.kernels.chains import PROPOSAL_RATE, Moves

if TYPE_CHECKING:
    from rp_torch.backends.base import Backend


_REFRESH = 64  # sweeps after which potentials are summed anew, as those of sigmoids drift


class _Sweep(NamedTuple):
    beta: float
    logits: Tensor  # [neurons, chains or 1]
    free: np.ndarray
    metropolis: bool


class TorchEngine:
    """What the two engines share. Random numbers come from the CPU, the same for any device."""

    def __init__(self, backend: "Backend", patterns: Tensor, rng: np.random.Generator) -> None:
        self.backend, self.model = backend, backend.model
        self._generator = torch.Generator().manual_seed(int(rng.integers(2**63)))
        self._rows: Tensor | None = None
        self.place(patterns)

    @property
    def random(self) -> Tensor:
        return self._generator.get_state()

    @random.setter
    def random(self, state: Tensor) -> None:
        self._generator.set_state(state)

    def patterns(self) -> Tensor:
        return self.x.to(torch.uint8).cpu().contiguous()

    def place(self, patterns: Tensor) -> None:
        self.x = patterns.to(like(self.model), copy=True)

    def condition(self, rows: np.ndarray | None) -> None:
        self._rows = None if rows is None else torch.from_numpy(rows.T.astype(np.float32, "C"))

    def energy(self) -> np.ndarray:
        return self.backend.energies(self.x)

    def packed(self) -> np.ndarray:
        return bits.pack(self.patterns().numpy())

    @torch.no_grad()
    def sweep(self, moves: Moves) -> np.ndarray:
        reference = like(self.model)
        dtype = torch.promote_types(reference.dtype, torch.float32)
        logits = torch.from_numpy(moves.logits[:, None]).to(dtype).to(reference.device)
        if self._rows is not None:
            self._rows = self._rows.to(reference.device)
            logits = logits + self._rows
        counted = []
        with evaluating(self.model):
            step = self._start(_Sweep(moves.beta, logits, moves.free, moves.metropolis))
            for sweep in range(1, moves.n_sweeps + 1):
                shape = len(moves.free), len(self.x)
                chances = torch.rand(shape, generator=self._generator, device="cpu")
                step(chances.to(reference.device))
                if moves.count_every and sweep % moves.count_every == 0:
                    counted.append(self.x.to(torch.uint8))
        if not counted:
            return np.zeros(self.model.n_features or 0)
        return self.backend.feature_counts(torch.cat(counted)).astype(float)

    def _start(self, plan: _Sweep) -> Callable[[Tensor], None]:
        """The function that makes one sweep, given uniform numbers `[free neurons, chains]`."""
        raise NotImplementedError


class ForwardEngine(TorchEngine):
    """Calls the model's `forward` for each update of a neuron, and so works for any energy."""

    def _start(self, plan: _Sweep) -> Callable[[Tensor], None]:
        x = self.x = self.x.to(like(self.model), copy=True)
        energy = torch.from_numpy(self.energy()).to(x.dtype).to(x.device)  # which checks forward

        @already_checked(x)
        def sweep(chances: Tensor) -> None:
            nonlocal energy
            for neuron, chance in zip(plan.free.tolist(), chances, strict=True):
                step = 1 - 2 * x[:, neuron]
                x[:, neuron] += step
                proposed = self.model(x)
                cost = plan.beta * (proposed - energy) - plan.logits[neuron] * step
                if plan.metropolis:
                    flips = chance < PROPOSAL_RATE * (-cost).exp().clamp(max=1)
                else:
                    flips = chance < (-cost).sigmoid()
                x[:, neuron] -= step * ~flips
                energy = torch.where(flips, proposed, energy)

        return sweep


class TensorEngine(TorchEngine):
    """Keeps every unit's potential, and updates only those that a flipped neuron feeds.

    Neurons that share no unit are updated together. Pairs and synchrony join all neurons, so with
    those only the units' share of the work is done together.
    """

    def __init__(
        self,
        backend: "Backend",
        patterns: Tensor,
        rng: np.random.Generator,
        units: Callable[[], Units],
        terms: Callable[[], Terms],
    ) -> None:
        super().__init__(backend, patterns, rng)
        self._units, self._terms = units, terms
        self._plan: tuple[Units, bytes, list[Group]] | None = None

    def _start(self, plan: _Sweep) -> Callable[[Tensor], None]:
        units = self._units()
        if self._plan is None or self._plan[0] is not units or self._plan[1] != plan.free.tobytes():
            self._plan = units, plan.free.tobytes(), units.groups(plan.free)
        groups = self._plan[2]
        terms = Terms._make(None if t is None else plan.beta * t.float() for t in self._terms())
        x = self.x.to(units.weight).T.clone(memory_format=torch.contiguous_format)
        self.x = x.T
        base = -plan.logits.float() + (0 if terms.rates is None else terms.rates[:, None])
        padded = torch.nn.functional.pad(terms.units, (0, 1))
        gains = [padded[group.units].view(len(group.neurons), 1, -1) for group in groups]
        bases = [base[group.neurons] for group in groups]
        done, potentials = 0, x

        def sweep(chances: Tensor) -> None:
            nonlocal done, potentials
            if done % _REFRESH == 0:
                potentials = units.potentials(x)
            done += 1
            # A flip is made if it costs less than this.
            if plan.metropolis:
                limits = torch.where(
                    chances < PROPOSAL_RATE, (PROPOSAL_RATE / chances).log(), -torch.inf
                )
            else:
                limits = -chances.logit()
            shares = limits.split([len(group.neurons) for group in groups])
            for group, gain, own, limit in zip(groups, gains, bases, shares, strict=True):
                before = x[group.neurons]
                step = 1 - 2 * before
                now = potentials.index_select(0, group.units).view(*group.weight.shape[:2], -1)
                change = units.rate(torch.addcmul(now, group.weight, step[:, None]), group.theta)
                change -= units.rate(now, group.theta)
                slack = limit - torch.addcmul((gain @ change)[:, 0], own, step)
                if terms.synchrony is None and terms.pairs is None:
                    step *= slack > 0
                    x.index_copy_(0, group.neurons, before + step)
                else:
                    _update_in_turn(x, group, step, slack, terms)
                now.addcmul_(group.weight, step[:, None])
                potentials.index_copy_(0, group.units, now.flatten(0, 1))

        return sweep


def _update_in_turn(x: Tensor, group: Group, steps: Tensor, slacks: Tensor, terms: Terms) -> None:
    """Flip a group's neurons one by one, and zero `steps` where they stay."""
    count = x.sum(0)
    for neuron, step, slack in zip(group.members, steps, slacks, strict=True):
        if terms.synchrony is not None:
            slack = slack - step * terms.synchrony[(count - x[neuron]).long()]
        if terms.pairs is not None:
            slack = slack - step * (terms.pairs[neuron] @ x)
        step *= slack > 0
        x[neuron] += step
        count += step
