"""Gibbs and Metropolis chains."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from rp_torch.checks import check_count, check_memory, warn
from rp_torch.data import check_patterns
from rp_torch.kernels.bits import LANES, n_blocks
from rp_torch.models import EnergyModel
from rp_torch.sampling.engines import start_engine
from rp_torch.sampling.mixing import measure_mixing
from rp_torch.sampling.modes import Region, find_stuck, rough_log_mass


class _Chains:
    _metropolis: ClassVar[bool]

    def __init__(
        self,
        model: EnergyModel,
        n_chains: int = 1024,
        *,
        seed: int | None = None,
        start: Any = None,
        clamp: Mapping[int, int] | None = None,
    ) -> None:
        self.model, self.n_chains = model, check_count("n_chains", n_chains)
        n, rng = model.n_neurons, np.random.default_rng(seed)
        size = LANES * n_blocks(n_chains)
        check_memory(2 * size * n, f"{n_chains:,} chains", "Lower n_chains.")
        if start is None:
            patterns = torch.zeros(size, n, dtype=torch.uint8)
        else:
            given = check_patterns(start, n).detach().reshape(-1, n).cpu()
            rows = (
                np.arange(size) % n_chains
                if len(given) == n_chains
                else rng.integers(len(given), size=size)
            )
            patterns = given[rows].to(torch.uint8)
        clamp = dict(clamp or {})
        for neuron, value in clamp.items():
            if neuron not in range(n) or value not in (0, 1):
                raise ValueError(
                    f"Expected clamp to map neurons from 0 to {n - 1} to 0 or 1, got "
                    f"{neuron!r}: {value!r}."
                )
            patterns[:, int(neuron)] = int(value)
        free = np.setdiff1d(np.arange(n), [int(neuron) for neuron in clamp])
        self._engine = start_engine(model, patterns, rng, free=free, metropolis=self._metropolis)
        self._free, self._scout_seed = free, int(rng.integers(2**63))
        self._spacing: tuple[int, int] | None = None  # the model's fingerprint, and its spacing

    @property
    def state(self) -> Tensor:
        """A copy of the chains' patterns, `uint8 [chains, neurons]`, on the model's device."""
        return self._engine.patterns()[: self.n_chains].to(self.model._like().device)

    def advance(self, n_sweeps: int = 1) -> Tensor:
        """Update every neuron of every chain `n_sweeps` times, and return the new `state`."""
        left = check_count("n_sweeps", n_sweeps, minimum=0)
        for done in range(0, left, 1024):  # back in Python now and then, for Ctrl-C
            self._engine.sweep(min(1024, left - done))
        return self.state

    def draw(self, n: int, *, spacing: int | None = None) -> Tensor:
        """`n` patterns, `uint8 [n, neurons]`: a row from each chain, then the next row of each.

        Rows of one chain are `spacing` sweeps apart. By default the chains are first run until
        their autocorrelation has died away, which sets both the burn-in and the spacing.
        """
        check_memory(
            2 * check_count("n", n) * self.model.n_neurons, f"{n:,} patterns", "Draw fewer."
        )
        spacing = self._measured_spacing() if spacing is None else check_count("spacing", spacing)
        return torch.cat([self.advance(spacing) for _ in range(math.ceil(n / self.n_chains))])[:n]

    def _measured_spacing(self) -> int:
        fingerprint = self.model._fingerprint()
        if self._spacing is None or self._spacing[0] != fingerprint:
            mixing = measure_mixing(self._engine)
            if not mixing.mixed:
                warn(
                    f"The chains mix slowly: draws {mixing.spacing:,} sweeps apart still correlate "
                    f"by {mixing.correlation:.2f}, so this sample may not represent the model. "
                    "Refit with a stronger l2, or draw with a larger spacing."
                )
            elif self._misses_a_mode():
                warn(
                    "The model has another mode of activity that these chains do not reach, so "
                    "this sample may not represent it. Refit with a stronger l2 or with synchrony "
                    "features, or choose the mode with start."
                )
            self._spacing = fingerprint, mixing.spacing
        return self._spacing[1]

    def _misses_a_mode(self) -> bool:
        rng, sample = np.random.default_rng(self._scout_seed), self._engine.patterns()
        scouts = start_engine(self.model, sample[:128], rng, free=self._free)
        stuck = find_stuck(scouts, Region(sample.numpy()), self._free, rng)
        return (
            bool(stuck.any()) and rough_log_mass(scouts, stuck) > rough_log_mass(self._engine) - 7
        )

    def state_dict(self) -> dict[str, Tensor]:
        """The patterns and the random state, from which `load_state_dict` carries on exactly."""
        return self._engine.state_dict()

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        expected, got = tuple(self._engine.patterns().shape), tuple(state["patterns"].shape)
        if got != expected:
            raise ValueError(f"Expected the state of {expected} chains × neurons, got {got}.")
        self._engine.load_state_dict(state)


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
    """

    _metropolis = False


class Metropolis(_Chains):
    """Persistent chains that flip each neuron in turn with probability ¾ · min(1, exp(−Δenergy)).

    The ¾ keeps a flat energy from merely alternating. The arguments are those of `Gibbs`.
    """

    _metropolis = True
