"""Gibbs and Metropolis chains."""

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from rp_torch import seeding
from rp_torch.backends import Chains, select, start_chains
from rp_torch.checks import check_count, check_memory, warn
from rp_torch.contract import Energy, Snapshot, like, patterns_for
from rp_torch.contract.matching import Patterns, check_logits
from rp_torch.errors import ArgumentError
from rp_torch.kernels.bits import LANES, n_blocks
from rp_torch.progress import steps
from rp_torch.sampling.mixing import measure_mixing
from rp_torch.sampling.modes import misses_a_mode


class _Chains:
    _metropolis: ClassVar[bool]

    def __init__(
        self,
        model: Energy,
        n_chains: int = 1024,
        *,
        seed: int | None = None,
        start: Patterns | None = None,
        clamp: Mapping[int, int] | None = None,
        logits: Tensor | None = None,
    ) -> None:
        self.model, self.n_chains = model, check_count("n_chains", n_chains)
        n, rng = model.n_neurons, seeding.generator(seed)
        size = LANES * n_blocks(n_chains)
        check_memory(2 * size * n, f"{n_chains:,} chains", "Lower n_chains.")
        if start is None:
            patterns = torch.zeros(size, n, dtype=torch.uint8, device="cpu")
        else:
            given = patterns_for(model, start).detach().reshape(-1, n).cpu()
            rows = (
                np.arange(size) % n_chains
                if len(given) == n_chains
                else rng.integers(len(given), size=size)
            )
            patterns = given[rows].to(torch.uint8)
        self._chains = start_chains(model, patterns, rng, metropolis=self._metropolis)
        self._chains.condition(self._rows(logits, clamp or {}))
        self._mode_seed = int(rng.integers(2**63))
        self._spacing: tuple[Snapshot, int] | None = None

    def _rows(self, logits: Tensor | None, clamp: Mapping[int, int]) -> np.ndarray:
        """The logits of the chains, in which a clamped neuron's is infinite."""
        n = self.model.n_neurons
        rows = np.zeros((1, n))
        if logits is not None:
            on_device = logits.to(like(self.model).device) if torch.is_tensor(logits) else logits
            rows = np.atleast_2d(check_logits(self.model, on_device).float().numpy(force=True))
            if rows.shape[:-1] not in ((1,), (self.n_chains,)):
                raise ArgumentError(
                    f"Expected logits [{n}] or [{self.n_chains}, {n}], a row for each chain, got "
                    f"shape {rows.shape}.",
                    "logits",
                )
            shared = (rows == rows[0]).all()
            rows = rows[[0] if shared else np.arange(self._chains.n_chains) % len(rows)]
        for neuron, value in clamp.items():
            if neuron not in range(n) or value not in (0, 1):
                raise ArgumentError(
                    f"Expected clamp to map neurons from 0 to {n - 1} to 0 or 1, got "
                    f"{neuron!r}: {value!r}.",
                    "clamp",
                )
            rows[:, int(neuron)] = np.inf if value else -np.inf
        return rows

    @property
    def state(self) -> Tensor:
        """A copy of the chains' patterns, `uint8 [chains, neurons]`, on the model's device."""
        return self._chains.patterns()[: self.n_chains].to(like(self.model).device)

    @property
    def energy(self) -> Tensor:
        """The model's energy of each chain in nats, `float64 [chains]` on the CPU."""
        return torch.from_numpy(self._chains.energy()[: self.n_chains])

    def advance(self, n_sweeps: int = 1) -> Tensor:
        """Update every neuron of every chain `n_sweeps` times, and return the new `state`."""
        select(self.model)  # checks a user's compiled form and hooks again, which sweeping does not
        return self._advance(check_count("n_sweeps", n_sweeps, minimum=0))

    def _advance(self, n_sweeps: int) -> Tensor:
        for done in range(0, n_sweeps, 1024):  # in pieces, so that Ctrl-C can interrupt
            self._chains.sweep(min(1024, n_sweeps - done))
        return self.state

    def draw(self, n: int, *, spacing: int | None = None) -> Tensor:
        """Returns `n` patterns `uint8 [n, neurons]`: a row from each chain, then the next of each.

        Rows of one chain are `spacing` sweeps apart. By default the chains are first run until
        their autocorrelation has died away, which sets both the burn-in and the spacing.
        """
        check_memory(
            2 * check_count("n", n) * self.model.n_neurons, f"{n:,} patterns", "Draw fewer."
        )
        spacing = self.measured_spacing() if spacing is None else check_count("spacing", spacing)
        rounds = steps(range(math.ceil(n / self.n_chains)), "Sampling")
        select(self.model)
        return torch.cat([self._advance(spacing) for _ in rounds])[:n]

    def measured_spacing(self) -> int:
        """Returns the sweeps between nearly independent draws. Measuring it burns the chains in.

        :meta private:
        """
        if self._spacing is None or not self._spacing[0].matches(self.model):
            select(self.model)
            rng, logits = np.random.default_rng(self._mode_seed), self._chains.logits
            if len(logits) == 1:
                spacing = self._measure(self._chains, rng)
            else:  # chains under different logits never agree, so measure a few rows on their own
                order = np.nan_to_num(logits, posinf=30, neginf=-30).sum(1).argsort()
                spacing = 1
                for row in order[[0, len(order) // 2, -1]]:
                    start = self._chains.patterns()[row].repeat(256, 1)
                    copies = select(self.model).chains(start, rng, self._metropolis)
                    copies.condition(logits[row])
                    spacing = max(spacing, self._measure(copies, rng))
                self.advance(4 * spacing)
            self._spacing = Snapshot(self.model), spacing
        return self._spacing[1]

    def _measure(self, chains: Chains, rng: np.random.Generator) -> int:
        mixing = measure_mixing(chains)
        if not mixing.mixed:
            warn(
                f"The chains mix slowly: draws {mixing.spacing:,} sweeps apart still correlate "
                f"by {mixing.correlation:.2f}, so this sample may not represent the model. "
                "Refit with a stronger l2, or draw with a larger spacing.",
                "l2",
            )
        elif misses_a_mode(self.model, chains, rng):
            warn(
                "The model has another mode of activity that these chains do not reach, so "
                "this sample may not represent it. Refit with a stronger l2 or with synchrony "
                "features, or choose the mode with start.",
                "l2",
            )
        return mixing.spacing

    def state_dict(self) -> dict[str, Tensor]:
        """Returns the patterns and random state, from which `load_state_dict` goes on exactly."""
        return self._chains.state_dict()

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        """Restore the state that `state_dict` returned."""
        expected, got = tuple(self._chains.patterns().shape), tuple(state["patterns"].shape)
        if got != expected:
            raise ValueError(f"Expected the state of {expected} chains × neurons, got {got}.")
        self._chains.load_state_dict(state)


class Gibbs(_Chains):
    """Persistent chains that redraw each neuron in turn from its probability given the others.

    The chains follow the model as it is trained or pruned. A seed gives the same chains on any
    number of threads; `torch.set_num_threads` sets that number.

    Args:
        model: any `EnergyModel`. Built-in ones on the CPU run on compiled kernels.
        n_chains: chains run in blocks of 64, a block to a thread.
        seed: fixes every draw.
        start: a pattern for each chain, or patterns to choose from; silence by default.
        clamp: `{neuron index: 0 or 1}`. The other neurons are sampled given these.
        logits: added to each neuron's log odds: `[neurons]`, or `[chains, neurons]`.

    Example:
        >>> chains = rp.sampling.Gibbs(rp.RPCircuit(10, 50, seed=0), 256, seed=0, clamp={3: 1})
        >>> bool(chains.draw(1000)[:, 3].all())
        True
    """

    _metropolis = False


class Metropolis(_Chains):
    """Persistent chains that flip each neuron in turn with probability ¾ · min(1, exp(−Δenergy)).

    The ¾ keeps a flat energy from merely alternating. The arguments are those of `Gibbs`.
    """

    _metropolis = True
