"""Models whose features each read one group of neurons."""

import itertools
import math
from collections.abc import Iterable
from typing import Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from rp_torch import seeding
from rp_torch.checks import check_count, warn
from rp_torch.contract import FeatureGroup
from rp_torch.contract.energy import Settings
from rp_torch.contract.matching import Patterns
from rp_torch.errors import ArgumentError
from rp_torch.kernels.form import Form
from rp_torch.models.base import EnergyModel
from rp_torch.nn.fixed import FixedBuffers

_NOBODY = -1  # fills the row of a group that is smaller than the largest


class _Grouped(FixedBuffers, EnergyModel):
    groups: Tensor

    def __init__(self, n_neurons: int, n_groups: int, order: int, seed: int | None = None) -> None:
        super().__init__(n_neurons, check_count("n_groups", n_groups))
        if check_count("order", order) > n_neurons:
            raise ArgumentError(
                f"A group of {order} does not fit in {n_neurons} neurons. Lower order.", "order"
            )
        groups = _draw_groups(n_neurons, n_groups, order, seeding.generator(seed))
        self._fix(groups=torch.from_numpy(groups))
        _warn_of_unread(n_neurons, groups, "Raise n_groups", "n_groups")

    @classmethod
    def from_groups(cls, n_neurons: int, groups: Iterable[Iterable[int]]) -> Self:
        """Returns the untrained model with a feature for each of `groups`, in their order.

        A group is a list of neurons' positions, from 0. Groups may differ in size: in `.groups`,
        `[groups, largest size]`, −1 fills the rows of the smaller ones.

        Example:
            >>> model = rp.HighOrder.from_groups(4, [[0, 2], [1, 2, 3]])
            >>> model.features([1, 0, 1, 1])
            tensor([1., 0.])
        """
        table = _as_table(groups, check_count("n_neurons", n_neurons))
        _warn_of_unread(n_neurons, table, "Add groups that hold them")
        return cls._of(n_neurons, table)

    @classmethod
    def _of(cls, n_neurons: int, groups: np.ndarray) -> Self:
        model = cls.__new__(cls)
        EnergyModel.__init__(model, n_neurons, len(groups))
        cls._fix(model, groups=torch.from_numpy(groups))
        return model

    def _spikes(self, x: Patterns, nobody: int) -> Tensor:
        """How many of each row of `groups` fire, `[..., groups]`; a filler counts as `nobody`."""
        x = torch.nn.functional.pad(self.as_input(x), (0, 1), value=nobody)
        return sum((x[..., members] for members in self.groups.unbind(1)), x.new_zeros(()))

    def _members(self) -> sparse.csr_array:
        """1 where a group holds a neuron, `[groups, neurons]`."""
        groups = self.groups.numpy(force=True)
        held = groups != _NOBODY
        arrays = np.ones(held.sum()), groups[held], np.r_[0, held.sum(1).cumsum()]
        members = sparse.csr_array(arrays, (len(groups), self.n_neurons))
        members.check_format()  # the kernels trust its indices
        return members

    def feature_groups(self) -> list[FeatureGroup]:
        return [FeatureGroup("groups", len(self.groups))]

    def rebuild_settings(self) -> Settings:
        n_groups, order = self.groups.shape
        return {"n_neurons": self.n_neurons, "n_groups": n_groups, "order": order}

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        shape = settings["n_groups"], settings["order"]
        return cls._of(settings["n_neurons"], np.zeros(shape, np.int64))


class HighOrder(_Grouped):
    """Products Π x_j over `n_groups` random groups of `order` neurons, or over your own groups.

    Calling it returns the energy in nats: `[..., neurons]` → `[...]`. `.groups` lists the groups.

    Example:
        >>> triplets = rp.HighOrder(10, n_groups=30, order=3, seed=0)
        >>> rp.Composite(rp.Pairwise(10), triplets).n_features
        85
    """

    def features(self, x: Patterns) -> Tensor:
        spikes = self._spikes(x, nobody=1)
        return (spikes == self.groups.shape[1]).to(spikes.dtype)

    def compiled_form(self) -> Form:
        members = self._members()
        return Form.of_units(members, np.diff(members.indptr) - 0.5)


class Parity(_Grouped):
    """The XOR of each of `n_groups` random groups of `order` neurons, or of your own groups.

    Calling it returns the energy in nats: `[..., neurons]` → `[...]`. `.groups` lists the groups.

    Example:
        >>> rp.Parity.from_groups(3, [[0, 1], [0, 1, 2]]).features([1, 1, 1])
        tensor([0., 1.])
    """

    def features(self, x: Patterns) -> Tensor:
        return self._spikes(x, nobody=0) % 2

    def compiled_form(self) -> Form:
        """Returns the parities as alternating sums of the units [Σ x ≥ 1], [Σ x ≥ 2], …."""
        members = self._members()
        group = np.repeat(np.arange(members.shape[0]), np.diff(members.indptr))
        level = np.arange(len(group)) - members.indptr[group]
        signs = sparse.csr_array(((-1.0) ** level, np.arange(len(group)), members.indptr))
        return Form.of_units(members[group], level + 0.5, mixing=signs)


def _as_table(groups: Iterable[Iterable[int]], n_neurons: int) -> np.ndarray:
    """A user's groups, checked, as `[groups, largest size]`."""
    rows = []
    for group in groups if isinstance(groups, Iterable) else [groups]:
        listed = group.tolist() if isinstance(group, Tensor | np.ndarray) else group
        row = np.array(list(listed) if isinstance(listed, Iterable) else [])
        whole = row.ndim == 1 and row.dtype.kind in "iu"
        if not whole or row.min() < 0 or row.max() >= n_neurons or len(set(row)) < len(row):
            raise ArgumentError(
                f"Expected groups to be lists of different neurons from 0 to {n_neurons - 1}, as "
                f"in [[0, 2], [1, 2, 3]]; got {listed!r}. MATLAB's numbers are 1 higher.",
                "groups",
            )
        rows.append(np.sort(row))
    if not rows:
        raise ArgumentError("Expected groups to hold at least one group.", "groups")
    table = np.full((len(rows), max(map(len, rows))), _NOBODY, np.int64)
    for index, row in enumerate(rows):
        table[index, : len(row)] = row
    return table


def _warn_of_unread(n_neurons: int, groups: np.ndarray, advice: str, *arguments: str) -> None:
    if unread := len(np.setdiff1d(np.arange(n_neurons), groups)):
        warn(
            f"No group holds {unread} of the {n_neurons} neurons, so this model alone fires them "
            f"half of the time. {advice}, or add Independent in a Composite.",
            *arguments,
        )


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
