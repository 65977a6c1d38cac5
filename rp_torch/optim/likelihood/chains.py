"""Sampling a model in training: persistent chains shared among ranks, or one quick sample."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from rp_torch import backends
from rp_torch.data import Raster
from rp_torch.errors import ArgumentError
from rp_torch.kernels.bits import LANES, n_blocks
from rp_torch.optim.algorithm import State
from rp_torch.optim.ranks import Ranks
from rp_torch.sampling.mixing import MAX_SPACING, Mixing, measure_mixing

LONGEST_STEP = 0.3
"""How far a step may move the energy, in its standard deviations, for the chains to keep up."""

_GUESS = 16  # sweeps
_STUCK = 0.5  # chains this correlated at the largest spacing tell nothing about the model

StartChains = Callable[[Tensor, np.random.Generator], backends.Chains]


class PersistentChains:
    """Chains that start on data patterns. `engine` holds this rank's `n_mine` of `n_all`."""

    def __init__(
        self, start: StartChains, patterns: Tensor, n_chains: int, seed: int, ranks: Ranks
    ) -> None:
        self.ranks = ranks
        self.n_mine = LANES * n_blocks(math.ceil(n_chains / ranks.size))
        self.n_all = self.n_mine * ranks.size
        rng = np.random.default_rng([seed, 0, ranks.rank])
        rows = rng.integers(len(patterns), size=self.n_mine)
        self.engine = start(patterns[rows], rng)
        self.mixing = Mixing(1, 0.0)

    @property
    def stuck(self) -> bool:
        return self.mixing.correlation > _STUCK

    def measure_mixing(self, start: int, limit: int) -> None:
        """Set `mixing` to the worst that any rank finds."""
        found = self.ranks.gather(np.array(measure_mixing(self.engine, start, limit))).max(0)
        self.mixing = Mixing(int(found[0]), float(found[1]))

    def guess_mixing(self) -> None:
        """Set `mixing` from the correlation at one spacing, as if it decayed exponentially."""
        self.measure_mixing(_GUESS, _GUESS)
        doublings = sum(self.mixing.correlation > 0.03**share for share in (2, 1, 1 / 2))
        self.mixing = Mixing(_GUESS // 2 * 2**doublings, self.mixing.correlation)

    def run_until_moving(self) -> None:
        """Chains that never left the data would pass any test, so find out whether these do."""
        while self.stuck and self.mixing.spacing < MAX_SPACING:
            self.measure_mixing(2 * self.mixing.spacing, 2 * self.mixing.spacing)

    def state_dict(self) -> State:
        mine = self.engine.state_dict()
        chains = {key: torch.from_numpy(self.ranks.gather(mine[key].numpy())) for key in mine}
        return {"chains": chains, "mixing": list(self.mixing)}

    def load_state_dict(self, state: State) -> None:
        size, each = state["chains"]["patterns"].shape[:2]
        if (size, each) != (self.ranks.size, self.n_mine):
            raise ArgumentError(
                f"This state has {size * each} chains on {size} processes, and this run "
                f"{self.n_all} on {self.ranks.size}. Resume with the same numbers.",
                "n_chains",
            )
        mine = {key: value[self.ranks.rank].cpu().clone() for key, value in state["chains"].items()}
        self.engine.load_state_dict(mine)
        self.mixing = Mixing(*state["mixing"])


def model_patterns(
    backend: backends.Backend,
    raster: Raster,
    size: int,
    rng: np.random.Generator,
    burn_in: int = 64,
) -> Tensor:
    """At least `size` patterns, two sweeps apart, from chains that began on the data."""
    n_chains = 512
    chains = backend.chains(raster.patterns[rng.integers(len(raster), size=n_chains)], rng)
    chains.sweep(burn_in)
    draws = []
    for _ in range(max(1, math.ceil(size / n_chains))):
        chains.sweep(2)
        draws.append(chains.patterns())
    return torch.cat(draws)
