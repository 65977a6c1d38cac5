"""A circuit whose projections are chosen for the data."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from rp_torch.checks import check_count, check_memory
from rp_torch.kernels.form import Form
from rp_torch.models.base import EnergyModel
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
    """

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
        theta = np.full(size, 0.5)
        rng = np.random.default_rng(seed)
        self.projection = Projection(draw_projections(n, theta, min(5, indegree), "normal", rng))
        self.threshold = Threshold(theta)
        self._modules["readout"] = self._modules.pop("readout")  # print in the order of use

    @property
    def n_projections(self) -> int:
        return self.projection.n_projections

    def features(self, x: Any) -> Tensor:
        x = self._input(x)
        synchrony = torch.nn.functional.one_hot(x.long().sum(-1), self.n_neurons + 1).to(x.dtype)
        return torch.cat([x, synchrony, self.threshold(self.projection(x))], dim=-1)

    def _units(self) -> tuple[sparse.csr_array, np.ndarray]:
        """Copies of the weights `[projections, neurons]` and the thresholds."""
        return self.projection.to_scipy(), self.threshold.theta.cpu().double().numpy().copy()

    def _rewire(self, matrix: sparse.csr_array, theta: np.ndarray) -> None:
        self.projection.rewire(matrix)
        self.threshold.theta.copy_(torch.from_numpy(theta))

    def _lower(self) -> Form:
        tables = [Form.of_terms(self.n_neurons, kind) for kind in ("rates", "synchrony")]
        return Form.concatenate([*tables, Form.of_units(*self._units())])

    def _groups(self) -> list[tuple[str, int]]:
        n = self.n_neurons
        return [("rates", n), ("synchrony", n + 1), ("projections", self.n_projections)]

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {
            "n_projections": self.n_projections,
            "indegree": self.indegree,
        }
