"""The energy's gradient in any model's parameters: its mean, its spread and its covariance.

For p ∝ exp(−energy), the gradients ∂energy / ∂θ play the part that features play in a linear model:
the likelihood is largest where their means agree in the model and in the data.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from rp_torch import backends
from rp_torch.contract import Energy
from rp_torch.kernels import bits
from rp_torch.kernels.runtime import one_blas_thread

_CHUNK = 4096  # patterns in one backward pass


class Gradients:
    """A model's learnable parameters as one vector, and gradients in that vector."""

    def __init__(self, model: Energy) -> None:
        self.model = model
        self.parameters = [p for p in model.parameters() if p.requires_grad]
        self.sizes = [p.numel() for p in self.parameters]

    def read(self) -> np.ndarray:
        return _flat(self.parameters)

    @torch.no_grad()
    def write(self, values: np.ndarray) -> None:
        parts = torch.from_numpy(values).split(self.sizes)
        for parameter, part in zip(self.parameters, parts, strict=True):
            parameter.copy_(part.view(parameter.shape).to(parameter.dtype))

    @torch.enable_grad()
    def weighted(self, patterns: Tensor, mass: np.ndarray) -> np.ndarray:
        """The gradient of Σ mass · energy over `patterns [patterns, neurons]`."""
        model, result = self.model, np.zeros(sum(self.sizes))
        backend = backends.select(model, host=True, probe=False)
        for start in range(0, len(patterns), _CHUNK):
            x, weights = patterns[start : start + _CHUNK], mass[start : start + _CHUNK]
            total = backend.weighted_energy(x, weights)
            if not total.requires_grad:
                raise ValueError(
                    f"No gradient reaches the parameters of {type(model).__name__}. Its forward "
                    "must compute the energy from them in torch, without detach or no_grad."
                )
            result += _flat(torch.autograd.grad(total, self.parameters, materialize_grads=True))
        if not np.isfinite(result).all():
            raise ValueError(
                f"The gradient of {type(model).__name__} holds NaN or infinity. Check its forward "
                "at the silent pattern, or raise l2."
            )
        return result

    def mean(self, patterns: Tensor) -> np.ndarray:
        return self.weighted(patterns, np.full(len(patterns), 1 / len(patterns)))

    def sketch(self, patterns: Tensor, n_groups: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean gradient over shuffled `patterns`, and rows R with RᵀR near its covariance.

        The rows are the scaled means of groups of patterns. That takes one pass over the patterns,
        and asks nothing of the model but an ordinary backward pass.
        """
        groups = patterns.tensor_split(min(n_groups, len(patterns)))
        sizes = np.array([len(group) for group in groups])[:, None]
        rows = np.stack([self.mean(group) for group in groups])
        mean = (rows * sizes).sum(0) / len(patterns)
        return mean, (rows - mean) * np.sqrt(sizes / max(len(groups) - 1, 1))

    def by_tensor(self, values: np.ndarray) -> np.ndarray:
        """Each of `values` replaced by the mean over its parameter tensor."""
        parts = np.split(values, np.cumsum(self.sizes)[:-1])
        return np.repeat([part.sum() / max(len(part), 1) for part in parts], self.sizes)


def inverse(rows: np.ndarray, floor: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The function that applies a damped inverse of rowsᵀ rows + diag(floor).

    The fewer rows there are for each parameter, the less they say and the more they are damped.
    """
    variance = np.square(rows).sum(0)
    damping = 0.3 * rows.shape[1] / len(rows) + 0.02
    scale = (damping * (variance + floor) + floor) ** -0.5
    scaled = rows * scale
    with one_blas_thread():
        factor = linalg.cholesky(scaled @ scaled.T + np.eye(len(rows)), lower=True)
        basis = linalg.solve_triangular(factor, scaled, lower=True)  # Woodbury's identity
    forth, back = bits.padded(basis), bits.padded(basis.T)

    def solve(vector: np.ndarray) -> np.ndarray:
        vector = scale * vector
        return scale * (vector - bits.dense_times(back, bits.dense_times(forth, vector)))

    return solve


def _flat(tensors: Sequence[Tensor]) -> np.ndarray:
    return torch.cat([t.detach().cpu().to_dense().reshape(-1) for t in tensors]).double().numpy()
