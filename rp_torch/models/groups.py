"""Models whose features each read a random group of neurons."""

import itertools
import math
from typing import Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from rp_torch import seeding
from rp_torch.checks import check_count, warn
from rp_torch.contract import (
    FeatureGroup,
)
from rp_torch.contract.energy import Settings
from rp_torch.contract.matching import Patterns
from rp_torch.kernels.form import Form
from rp_torch.models.base import EnergyModel
from rp_torch.nn.fixed import FixedBuffers


class _Grouped(FixedBuffers, EnergyModel):
    groups: Tensor

    def __init__(self, n_neurons: int, n_groups: int, order: int, seed: int | None = None) -> None:
        super().__init__(n_neurons, check_count("n_groups", n_groups))
        if check_count("order", order) > n_neurons:
            raise ValueError(
                f"A group of {order} does not fit in {n_neurons} neurons. Lower order."
            )
        groups = _draw_groups(n_neurons, n_groups, order, seeding.generator(seed))
        self._fix(groups=torch.from_numpy(groups))
        if unread := n_neurons - len(np.unique(groups)):
            warn(
                f"No group holds {unread} of the {n_neurons} neurons, so this model alone fires "
                "them half of the time. Raise n_groups, or add Independent in a Composite."
            )

    def _spikes(self, x: Patterns) -> Tensor:
        """How many neurons of each group fire, `[..., groups]`."""
        x = self.as_input(x)
        return sum((x[..., members] for members in self.groups.unbind(1)), x.new_zeros(()))

    def _units(self, levels: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """For each group and level, a unit that fires at that many spikes in the group or more."""
        members = np.repeat(self.groups.numpy(force=True), len(levels), axis=0)
        arrays = (
            np.ones(members.size),
            members.ravel(),
            np.arange(0, members.size + 1, members.shape[1]),
        )
        units = sparse.csr_array(arrays, (len(members), self.n_neurons))
        units.check_format()
        return units, np.tile(levels - 0.5, len(self.groups))

    def feature_groups(self) -> list[FeatureGroup]:
        return [FeatureGroup("groups", len(self.groups))]

    def rebuild_settings(self) -> Settings:
        n_groups, order = self.groups.shape
        return {"n_neurons": self.n_neurons, "n_groups": n_groups, "order": order}

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        model = cls.__new__(cls)
        EnergyModel.__init__(model, settings["n_neurons"], settings["n_groups"])
        shape = settings["n_groups"], settings["order"]
        cls._fix(model, groups=torch.zeros(shape, dtype=torch.int64, device="cpu"))
        return model


class HighOrder(_Grouped):
    """Products Π x_j over `n_groups` random groups of `order` neurons, listed in `.groups`."""

    def features(self, x: Patterns) -> Tensor:
        spikes = self._spikes(x)
        return (spikes == self.groups.shape[1]).to(spikes.dtype)

    def compiled_form(self) -> Form:
        return Form.of_units(*self._units(np.array([self.groups.shape[1]])))


class Parity(_Grouped):
    """The XOR of each of `n_groups` random groups of `order` neurons, listed in `.groups`."""

    def features(self, x: Patterns) -> Tensor:
        return self._spikes(x) % 2

    def compiled_form(self) -> Form:
        n_groups, order = self.groups.shape
        signs = sparse.kron(sparse.eye_array(n_groups), [(-1.0) ** np.arange(order)], format="csr")
        signs.eliminate_zeros()
        return Form.of_units(*self._units(np.arange(1, order + 1)), mixing=signs)


def _draw_groups(n_neurons: int, n_groups: int, order: int, rng: np.random.Generator) -> np.ndarray:
    """Groups `[groups, order]` that cover the neurons if they can, and repeat only if they must."""
    shuffled = rng.permutation(n_neurons)
    cover = np.resize(shuffled, (math.ceil(n_neurons / order), order))[:n_groups]
    groups = dict.fromkeys(tuple(sorted(group)) for group in cover)
    if math.comb(n_neurons, order) <= 2 * n_groups:
        everything = list(itertools.combinations(range(n_neurons), order))
        groups |= dict.fromkeys(everything[i] for i in rng.permutation(len(everything)))
    else:
        while len(groups) < n_groups:
            groups[tuple(sorted(rng.choice(n_neurons, order, replace=False)))] = None
    return np.resize(np.array(list(groups), np.int64), (n_groups, order))
