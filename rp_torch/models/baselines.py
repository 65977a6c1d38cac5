"""The classical maximum-entropy models: rates, pairs and synchrony."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from rp_torch.checks import check_count
from rp_torch.kernels.form import Form
from rp_torch.models.base import EnergyModel


class _Classical(EnergyModel):
    _kinds: ClassVar[tuple[str, ...]]

    def __init__(self, n_neurons: int) -> None:
        n = check_count("n_neurons", n_neurons)
        sizes = {"rates": n, "pairs": n * (n - 1) // 2, "synchrony": n + 1}
        self._sizes = {kind: sizes[kind] for kind in self._kinds}
        super().__init__(n, sum(self._sizes.values()))

    def features(self, x: Any) -> Tensor:
        x = self._input(x)
        return torch.cat([self._features_of(kind, x) for kind in self._kinds], dim=-1)

    def forward(self, x: Any) -> Tensor:
        x = self._input(x)
        weights = self.readout.weight.split(list(self._sizes.values()))
        energy = x.new_zeros(x.shape[:-1])
        for kind, weight in zip(self._kinds, weights, strict=True):
            if kind == "pairs":  # a quadratic form, without the n² / 2 features of each pattern
                couplings = weight.new_zeros(self.n_neurons, self.n_neurons)
                energy = energy + ((x @ couplings.index_put(self._pairs(), weight)) * x).sum(-1)
            else:
                energy = energy + self._features_of(kind, x) @ weight
        return energy

    def _features_of(self, kind: str, x: Tensor) -> Tensor:
        if kind == "pairs":
            first, second = self._pairs()
            return x[..., first] * x[..., second]
        if kind == "synchrony":
            return torch.nn.functional.one_hot(x.long().sum(-1), self.n_neurons + 1).to(x.dtype)
        return x

    def _pairs(self) -> tuple[Tensor, ...]:
        n = self.n_neurons
        return tuple(torch.triu_indices(n, n, 1, device=self._like().device))

    def _lower(self) -> Form:
        return Form.concatenate([Form.of_terms(self.n_neurons, kind) for kind in self._kinds])

    def _groups(self) -> list[tuple[str, int]]:
        return list(self._sizes.items())


class Independent(_Classical):
    """Independent neurons. The features are the n rates x_i."""

    _kinds = ("rates",)


class Pairwise(_Classical):
    """The Ising model. Features: the rates, then x_i x_j for (0, 1), (0, 2), …, (1, 2), …."""

    _kinds = ("rates", "pairs")


class Synchrony(_Classical):
    """A model of the spike count alone. The features are [Σ x = K] for K = 0, …, n."""

    _kinds = ("synchrony",)


class KPairwise(_Classical):
    """The features of `Pairwise`, then those of `Synchrony` (Tkačik et al., PLoS CB 2014)."""

    _kinds = ("rates", "pairs", "synchrony")
