"""The classical maximum-entropy models: rates, pairs and synchrony."""

from typing import ClassVar

import torch
from torch import Tensor

from rp_torch.checks import check_count
from rp_torch.contract import (
    FeatureGroup,
    like,
)
from rp_torch.contract.matching import Patterns
from rp_torch.kernels.form import Form
from rp_torch.models.base import EnergyModel
from rp_torch.nn.arrays import full_precision


def spike_count_features(x: Tensor) -> Tensor:
    """[Σ x = K] for K = 0, …, n: `[..., n]` → `[..., n + 1]`."""
    counts = torch.arange(x.shape[-1] + 1, device=x.device)
    return (x.long().sum(-1, keepdim=True) == counts).to(x.dtype)


class _Classical(EnergyModel):
    _kinds: ClassVar[tuple[str, ...]]

    def __init__(self, n_neurons: int) -> None:
        n = check_count("n_neurons", n_neurons)
        sizes = {"rates": n, "pairs": n * (n - 1) // 2, "synchrony": n + 1}
        self._sizes = {kind: sizes[kind] for kind in self._kinds}
        super().__init__(n, sum(self._sizes.values()))

    def features(self, x: Patterns) -> Tensor:
        x = self.as_input(x)
        return torch.cat([self._features_of(kind, x) for kind in self._kinds], dim=-1)

    def forward(self, x: Patterns) -> Tensor:
        x = self.as_input(x)
        weights = self.readout.weight.split(list(self._sizes.values()))
        energy = x.new_zeros(x.shape[:-1])
        with full_precision(x):
            for kind, weight in zip(self._kinds, weights, strict=True):
                if kind == "pairs":  # a quadratic form, without each pattern's n² / 2 features
                    couplings = weight.new_zeros(self.n_neurons, self.n_neurons)
                    couplings = couplings.index_put(self._pairs(), weight)
                    energy = energy + ((x @ couplings) * x).sum(-1)
                else:
                    energy = energy + self._features_of(kind, x) @ weight
        return energy

    def _features_of(self, kind: str, x: Tensor) -> Tensor:
        if kind == "pairs":
            first, second = self._pairs()
            return x[..., first] * x[..., second]
        if kind == "synchrony":
            return spike_count_features(x)
        return x

    def _pairs(self) -> tuple[Tensor, ...]:
        n = self.n_neurons
        return tuple(torch.triu_indices(n, n, 1, device=like(self).device))

    def compiled_form(self) -> Form:
        return Form.concatenate([Form.of_terms(self.n_neurons, kind) for kind in self._kinds])

    def feature_groups(self) -> list[FeatureGroup]:
        return [FeatureGroup(*group) for group in self._sizes.items()]


class Independent(_Classical):
    """Independent neurons. The features are the n rates x_i.

    Example:
        >>> rp.Independent(3).features([1, 0, 1])
        tensor([1., 0., 1.])
    """

    _kinds = ("rates",)


class Pairwise(_Classical):
    """The Ising model. Features: the rates, then x_i x_j for (0, 1), (0, 2), …, (1, 2), ….

    Example:
        >>> rp.Pairwise(3).features([1, 0, 1])
        tensor([1., 0., 1., 0., 1., 0.])
    """

    _kinds = ("rates", "pairs")


class Synchrony(_Classical):
    """A model of the spike count alone. The features are [Σ x = K] for K = 0, …, n.

    Example:
        >>> rp.Synchrony(3).features([1, 0, 1])
        tensor([0., 0., 1., 0.])
    """

    _kinds = ("synchrony",)


class KPairwise(_Classical):
    """The features of `Pairwise`, then those of `Synchrony` (Tkačik et al., PLoS CB 2014).

    Example:
        >>> [(group.kind, group.size) for group in rp.KPairwise(4).feature_groups()]
        [('rates', 4), ('pairs', 6), ('synchrony', 5)]
    """

    _kinds = ("rates", "pairs", "synchrony")
