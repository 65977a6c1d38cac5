"""The weights of a tuning, as an optimizer sees them."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import nn

from rp_torch.kernels import drives as kernels
from rp_torch.models.drives.terms import Curvature, Solve, Term


class Basis(Term):
    """Weights on a local basis that sums to 1, so that its Hessian is nearly diagonal.

    `omega` is the penalty of one function. There is one for each category and lag, in turn.
    """

    def __init__(
        self,
        parameter: nn.Parameter,
        name: str,
        indices: np.ndarray,
        heights: np.ndarray,
        omega: sparse.csr_array,
        strength: float,
    ) -> None:
        super().__init__(parameter)
        self.name, self.strength = name, strength
        self.indices, self.heights = indices, heights
        size = omega.shape[0]
        self.omega = sparse.block_diag([omega] * (self.size // size), "csr", np.float32)
        # An axis that wraps joins the first spline to the last. Another order keeps Ω narrow.
        order = np.arange(size)
        if omega[[0]].indices.max() > size // 2:
            order = reverse_cuthill_mckee(omega, symmetric_mode=True)
        self.order = (np.arange(0, self.size, size)[:, None] + order).ravel()
        lower = sparse.tril(self.omega[self.order][:, self.order]).tocoo()
        self.band = np.zeros(((lower.row - lower.col).max() + 1, self.size))
        self.band[lower.row - lower.col, lower.col] = lower.data

    def add(self, encoded: np.ndarray, rows: slice, neurons: np.ndarray, out: np.ndarray) -> None:
        kernels.add_basis(self.indices[rows], self.heights[rows], encoded, out)

    def collect(
        self, values: np.ndarray, rows: slice, neurons: np.ndarray, out: np.ndarray
    ) -> None:
        kernels.collect_basis(self.indices[rows], self.heights[rows], values, out)

    def penalty(self, weights: np.ndarray) -> np.ndarray:
        return self.omega @ weights

    def preconditioner(self, curvature: Curvature, strength: np.ndarray) -> Solve:
        """The neurons' matrices lie one after another along the diagonal of one banded matrix."""
        bands = np.tile(self.band * float(strength[0, 0]), len(curvature.total))
        bands[0] += curvature.first[self.order].T.ravel()
        factor = linalg.cholesky_banded(bands, overwrite_ab=True, lower=True, check_finite=False)

        def solve(gradient: np.ndarray) -> np.ndarray:
            flat, step = gradient[self.order].T.ravel(), np.empty(gradient.shape, np.float32)
            flat = linalg.cho_solve_banded((factor, True), flat, check_finite=False)
            step[self.order] = flat.reshape(-1, self.size).T
            return step

        return solve
