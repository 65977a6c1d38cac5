"""A circuit whose projections are chosen for the data."""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from rp_torch import contract, seeding
from rp_torch.checks import check_count, check_memory
from rp_torch.contract import (
    FeatureGroup,
    Rewirable,
)
from rp_torch.contract.energy import Settings
from rp_torch.contract.matching import Patterns
from rp_torch.kernels.form import Form
from rp_torch.models.base import EnergyModel
from rp_torch.models.baselines import spike_count_features
from rp_torch.nn import Projection, Threshold
from rp_torch.nn.drawing import draw_projections


class AdaptedRP(EnergyModel):
    """Rates, synchrony, and threshold projections that `rp.fit` searches for.

        energy(x) = Σ_j b_j x_j + c[Σ_j x_j] + Σ_i λ_i [Σ_j a_ij x_j > θ_i]

    The readout holds b, then c for 0 to n spikes, then λ. The projections start as those of an
    `RPCircuit`. A fit replaces them, first to last, with the ones that gain the most likelihood;
    if the data run out of structure, the rest stay as they were.

    Args:
        n_neurons: the width of a pattern.
        n_projections: the number of projections.
        indegree: the most neurons that feed an adapted projection. Sampling takes time in
            proportion to n_projections · indegree.
        seed: fixes the starting projections. The search follows the seed of `rp.fit`.

    Example:
        >>> model = rp.AdaptedRP(12, n_projections=20, seed=0)
        >>> [(group.kind, group.size) for group in model.feature_groups()]
        [('rates', 12), ('synchrony', 13), ('projections', 20)]
    """

    _seed: int | None = None

    def __init__(
        self,
        n_neurons: int,
        n_projections: int = 1000,
        *,
        indegree: int = 20,
        seed: int | None = None,
    ) -> None:
        n, size = check_count("n_neurons", n_neurons), check_count("n_projections", n_projections)
        super().__init__(n, 2 * n + 1 + size)
        self.indegree = check_count("indegree", indegree, minimum=2)
        check_memory(
            100 * size * min(indegree, n),
            f"A circuit of {size:,} projections",
            "Lower n_projections or indegree.",
        )
        self._seed = seed
        matrix, theta = self._draw(size)
        self.projection, self.threshold = Projection(matrix), Threshold(theta)
        self._modules["readout"] = self._modules.pop("readout")  # print in the order of use

    @property
    def n_projections(self) -> int:
        """Returns the number of projections, adapted or not."""
        return self.projection.n_projections

    def features(self, x: Patterns) -> Tensor:
        x = self.as_input(x)
        return torch.cat([x, spike_count_features(x), self.threshold(self.projection(x))], dim=-1)

    def compiled_form(self) -> Form:
        n, (units,) = self.n_neurons, self.rewirable_projections()
        return contract.rates(n) + contract.synchrony(n) + contract.thresholds(*units.read())

    def feature_groups(self) -> list[FeatureGroup]:
        sizes = self.n_neurons, self.n_neurons + 1, self.n_projections
        return list(map(FeatureGroup, ("rates", "synchrony", "projections"), sizes))

    def rewirable_projections(self) -> list[Rewirable]:
        start = 2 * self.n_neurons + 1
        return [Rewirable(start, self.projection, self.threshold, self.indegree, adapts=True)]

    def reset_parameters(self) -> None:
        """Forget the training, and so the adapted projections too."""
        super().reset_parameters()
        self.rewirable_projections()[0].write(*self._draw(self.n_projections))

    def _draw(self, size: int) -> tuple[sparse.csr_array, np.ndarray]:
        theta, rng = np.full(size, 0.5), seeding.generator(self._seed)
        return draw_projections(self.n_neurons, theta, min(5, self.indegree), "normal", rng), theta

    def rebuild_settings(self) -> Settings:
        return super().rebuild_settings() | {
            "n_projections": self.n_projections,
            "indegree": self.indegree,
        }
