"""A declared form as tensors on a device."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor


class Terms(NamedTuple):
    """A readout as the energy that each kind of term adds for a spike; None for absent kinds."""

    units: Tensor  # [units]: the energy of each while it fires
    rates: Tensor | None = None  # [neurons]
    synchrony: Tensor | None = None  # [neurons]: from k other neurons on, to k + 1
    pairs: Tensor | None = None  # [neurons, neurons], symmetric


class Group(NamedTuple):
    """Neurons that share no unit. Each one's synapses are padded with those of a spare unit."""

    members: list[int]
    neurons: Tensor  # the same, on the device
    units: Tensor  # [members × synapses]
    weight: Tensor  # [members, synapses, 1]
    theta: Tensor  # the same


@dataclass(frozen=True)
class Units:
    """Synapses from `neuron` to `unit` with a `weight`, and units that compare sums to `theta`.

    A unit's rate is a step there or, if `smooth`, a sigmoid.
    """

    unit: Tensor
    neuron: Tensor
    weight: Tensor
    theta: Tensor
    n_neurons: int
    smooth: bool

    def rate(self, potentials: Tensor, theta: Tensor) -> Tensor:
        above = potentials - theta
        return above.sigmoid() if self.smooth else above.sign_().clamp_min_(0)

    def potentials(self, x: Tensor) -> Tensor:
        """`[neurons, chains]` → `[units + 1, chains]`; the last unit is a spare."""
        sums = x.new_zeros(len(self.theta) + 1, x.shape[1])
        size = max(2**22 // x.shape[1], 1)
        pieces = (part.split(size) for part in (self.unit, self.neuron, self.weight))
        for unit, neuron, weight in zip(*pieces, strict=True):
            sums = sums.index_add(0, unit, weight[:, None] * x[neuron])
        return sums

    def spike_costs(self, x: Tensor, energies: Tensor) -> Tensor:
        """What the units, of `energies [units]`, add to each spike: `[patterns, neurons]`."""
        x, weight, theta = x.T.to(self.weight), self.weight[:, None], self.theta[self.unit, None]
        without = self.potentials(x)[self.unit] - weight * x[self.neuron]
        change = self.rate(without + weight, theta) - self.rate(without, theta)
        costs = energies[self.unit, None] * change
        return costs.new_zeros(x.shape).index_add(0, self.neuron, costs).T

    def groups(self, free: np.ndarray) -> list[Group]:
        """The `free` neurons in few groups, by greedy colouring with the best connected first."""
        unit, neuron, weight, theta = (
            tensor.numpy(force=True) for tensor in (self.unit, self.neuron, self.weight, self.theta)
        )
        fed = sparse.csr_array((weight, (neuron, unit)), (self.n_neurons, len(theta)))
        degree = np.diff(fed.indptr)
        taken = [0] * len(theta)  # for each unit, the groups that feed it as the bits of a number
        members: dict[int, list[int]] = {}
        for j in free[np.argsort(-degree[free], kind="stable")].tolist():
            own, busy = fed.indices[fed.indptr[j] : fed.indptr[j + 1]].tolist(), 0
            for i in own:
                busy |= taken[i]
            colour = ~busy & (busy + 1)  # the lowest bit that is not set
            members.setdefault(colour, []).append(j)
            for i in own:
                taken[i] |= colour

        groups, device = [], self.weight.device
        targets, weights = np.r_[fed.indices, len(theta)].astype(np.int64), np.r_[fed.data, 0]
        for chosen in members.values():
            slots = np.arange(max(degree[chosen[0]], 1))
            at = np.where(slots < degree[chosen, None], fed.indptr[chosen, None] + slots, -1)
            tables = weights[at, None], np.r_[theta, 0][targets[at], None]
            groups.append(
                Group(
                    chosen,
                    torch.from_numpy(np.array(chosen, np.int64)).to(device),
                    torch.from_numpy(targets[at].ravel()).to(device),
                    *(torch.from_numpy(table.astype(np.float32)).to(device) for table in tables),
                )
            )
        return groups
