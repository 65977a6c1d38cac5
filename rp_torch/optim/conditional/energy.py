"""What an energy needs in a conditional fit: its prior, its gradient and its projections."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from rp_torch.backends import Backend, select
from rp_torch.checks import warn
from rp_torch.contract import Energy, read_readout, write_readout
from rp_torch.data import Raster
from rp_torch.data.redundancy import redundancy
from rp_torch.kernels.bits import LANES, n_blocks
from rp_torch.optim.algorithm import Metrics, State
from rp_torch.optim.likelihood.linear import LikelihoodOptions
from rp_torch.optim.likelihood.objective import free_weights
from rp_torch.optim.likelihood.prior import L2, strengths
from rp_torch.optim.ranks import Ranks
from rp_torch.optim.structure.growth import Growth, adapting


def kinds_of(energy: Energy) -> list[str]:
    """The names under which `l2` reaches an energy."""
    is_linear = select(energy, host=True).linear
    return [group.kind for group in energy.feature_groups()] if is_linear else ["energy"]


class EnergyPrior:
    """A Gaussian prior with the precisions that the energy's own fit starts from.

    A readout of 0/1 features has a precision for each kind of feature. It is drawn toward 0, where
    the drives alone explain the data. Any other energy is drawn toward its starting parameters.
    """

    def __init__(self, energy: Energy, raster: Raster, l2: L2) -> None:
        self.energy, groups = energy, energy.feature_groups()
        self.free = torch.from_numpy(free_weights(energy)) if groups else None
        self.parameters = [p for p in energy.parameters() if p.requires_grad]
        if select(energy, host=True).linear:
            self.strengths = strengths(energy, raster, l2)
            each = [np.full(group.size, self.strengths[group.kind]) for group in groups]
            self.precision = torch.from_numpy(np.concatenate(each))
            self.centres = [torch.zeros_like(p) for p in self.parameters]
        else:
            given = l2.get("energy") if isinstance(l2, Mapping) else l2
            self.strengths = {"energy": float(redundancy(raster) if given is None else given)}
            self.precision = torch.tensor(self.strengths["energy"], device="cpu")
            self.centres = [p.detach().clone() for p in self.parameters]

    def add_gradient(self, n_patterns: int) -> None:
        """Add the prior's gradient for one pattern, and clear that of frozen features."""
        for p, centre in zip(self.parameters, self.centres, strict=True):
            assert p.grad is not None
            p.grad += (p.detach() - centre.to(p)) * self.precision.to(p) / n_patterns
            if self.free is not None and p is self.energy.readout.weight:
                p.grad *= self.free.to(p)


class ProjectionSearch:
    """The stage in which adapted projections are found, as the energy's own fit finds them.

    The readout that the search leaves also explains what the drives will, so it returns to 0.
    """

    def __init__(self, energy: Energy, raster: Raster, l2: L2, seed: int, ranks: Ranks) -> None:
        self.energy, readout = energy, read_readout(energy)
        self.growth = Growth(energy, raster, LikelihoodOptions(l2=l2), seed, ranks)
        write_readout(energy, readout)  # with too few patterns to search, it has begun its fit
        self.done = not self.growth.growing

    @staticmethod
    def applies(energy: Energy) -> bool:
        """Whether there are projections to find. Warns of those that no search can reach."""
        parts = adapting(energy)
        if len(parts) > 1 or (parts and not select(energy, host=True).linear):
            warn(
                f"The projections of this {type(energy).__name__} stay as they are. To adapt, they "
                "must be one part under a plain readout, with no hook or forward that changes it."
            )
            return False
        return bool(parts)

    @property
    def remaining(self) -> int:
        return 0 if self.done else self.growth.planned - self.growth.iteration

    def step(self) -> Metrics:
        metrics = self.growth.step()
        if not self.growth.growing:
            self.done, energy = True, self.energy
            write_readout(energy, np.where(free_weights(energy), 0, read_readout(energy)))
        return metrics

    def state_dict(self) -> State | None:
        return None if self.done else self.growth.state_dict()

    def load_state_dict(self, state: State | None) -> None:
        self.done = state is None
        if state is not None:
            self.growth.load_state_dict(state)


def expected_patterns(
    backend: Backend | None, x: Tensor, logits: Tensor, n_sweeps: int, rng: np.random.Generator
) -> Tensor:
    """The model's side of the gradient: the rates, or with an energy `x` after some sweeps."""
    if backend is None:
        return logits.sigmoid()
    padded = np.arange(LANES * n_blocks(len(x))) % len(x)
    with torch.no_grad():
        chains = backend.chains(x[padded], rng)
        chains.condition(logits.float().nan_to_num().numpy(force=True)[padded])
        chains.sweep(n_sweeps)
        return chains.patterns()[: len(x)]


def energy_gap(backend: Backend, data: Tensor, samples: Tensor) -> Tensor:
    """A number with the gradient of Σ energy(data) − Σ energy(samples)."""
    learns_all = all(p.requires_grad for p in backend.model.parameters())
    if backend.compiled and backend.linear and learns_all:
        weight = backend.model.readout.weight
        gap = np.subtract(*map(backend.feature_counts, (data, samples)), dtype=np.float64)
        return weight @ torch.from_numpy(gap).to(weight)
    return backend.weighted_energy(torch.cat([data, samples]), np.repeat([1.0, -1.0], len(data)))
