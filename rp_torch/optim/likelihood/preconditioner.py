"""A cheap inverse of the features' covariance, which is the likelihood's curvature.

Features are strongly correlated, so plain gradient steps crawl. With up to a few thousand
features their whole correlation matrix is inverted. Beyond that it is inverted along its leading
eigenvectors and taken as flat along the rest, which keeps memory linear in the features.
"""

from collections.abc import Callable
from functools import partial, reduce

import numpy as np
from scipy import linalg
from torch import Tensor

from rp_torch.kernels import bits
from rp_torch.kernels.runtime import one_blas_thread
from rp_torch.models import EnergyModel
from rp_torch.optim.likelihood.objective import Objective

_FULL_LIMIT = 3072  # features
_RANK = 512
_BASIS_FLOATS = 2**25
_HELD_WORDS = 2**24
_PATTERNS = 40_000
_DAMPING = 0.02  # the model's covariance is not quite the data's, least so where that is small
_PSEUDOCOUNTS = 4

Solve = Callable[[np.ndarray], np.ndarray]


class Curvature:
    """The covariance of the features over a random part of the data, plus the prior's precision."""

    def __init__(
        self, model: EnergyModel, patterns: Tensor, objective: Objective, rng: np.random.Generator
    ) -> None:
        self.model, self.rng, self.size = model, rng, len(objective.means)
        self.patterns = patterns[np.sort(rng.permutation(len(patterns))[:_PATTERNS])]
        self.step = 64 * max(1, _HELD_WORDS // self.size)
        self.held = [model._feature_bits(self.patterns)] if len(self.patterns) <= self.step else []
        self.means: np.ndarray = self._total(bits.count) / len(self.patterns)
        variance = np.max([p * (1 - p) for p in (self.means, objective.means)], axis=0)
        floor = (objective.prior.precision + _PSEUDOCOUNTS) / objective.n_patterns
        self.variance = variance + floor

    def inverse(self) -> Solve:
        """The function that takes a gradient to an approximate Newton step."""
        scale = self.variance**-0.5
        with one_blas_thread():
            if self.size <= _FULL_LIMIT:
                correlation = self._total(bits.gram).astype(float)
                correlation /= len(self.patterns)
                correlation -= np.outer(self.means, self.means)
                correlation *= scale
                correlation *= scale[:, None]
                np.fill_diagonal(correlation, 1 + _DAMPING)
                solve = _full_inverse(correlation)
            else:
                solve = _low_rank_inverse(partial(self._times, scale), self.size, self.rng)
        return lambda gradient: scale * solve(scale * gradient)

    def largest(self) -> float:
        """A little more than the largest eigenvalue, which limits the step of plain ascent."""
        vectors = self.rng.standard_normal((self.size, 64), np.float32)
        with one_blas_thread():
            for _ in range(6):
                vectors = self._times(np.ones(self.size), vectors)
                growth = np.linalg.norm(vectors, axis=0)
                vectors /= np.maximum(growth, 1e-20)
        return float(growth.max() + self.variance.max())

    def _total(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The sum of `function` over the packed features, which come in chunks if they are many."""
        chunks = self.held or map(self.model._feature_bits, self.patterns.split(self.step))
        return reduce(np.add, map(function, chunks))

    def _times(self, scale: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """diag(scale) Cov diag(scale) @ vectors."""
        column, means = scale[:, None].astype(np.float32), self.means.astype(np.float32)
        scaled = np.ascontiguousarray(vectors * column)
        products = self._total(partial(bits.gram_times, vectors=scaled))
        return column * (products / len(self.patterns) - np.outer(means, means @ scaled))


def _full_inverse(matrix: np.ndarray) -> Solve:
    factor = linalg.cholesky(matrix.astype(np.float32), lower=True, check_finite=False)
    lower, _ = linalg.lapack.spotri(factor, lower=True, overwrite_c=True)
    inverse = bits.padded(lower + np.tril(lower, -1).T)
    return lambda vector: bits.dense_times(inverse, vector)


def _low_rank_inverse(times: Solve, size: int, rng: np.random.Generator) -> Solve:
    """From a randomized Nyström approximation (Frangella, Tropp and Udell, SIMAX 2023)."""
    rank = int(np.clip(_BASIS_FLOATS // size // 64 * 64, 64, _RANK))
    basis = rng.standard_normal((size, rank), np.float32)
    basis = linalg.qr(times(basis), mode="economic", check_finite=False)[0]
    image = times(basis)
    values, vectors = linalg.eigh((basis.T @ image).astype(float))
    keep = values > 1e-5 * max(values[-1], 1)
    half = image @ (vectors[:, keep] / np.sqrt(values[keep])).astype(np.float32)
    values, vectors = linalg.eigh(half.T.astype(float) @ half)  # half @ half.T is the approximation
    flat = max(values[0] if keep.all() else 0, 1.0)
    shrink = np.sqrt((1 - flat / np.maximum(values, flat)) / values)
    basis = half @ (vectors * shrink).astype(np.float32)
    forth, back = bits.padded(basis.T), bits.padded(basis)
    return lambda vector: (vector - bits.dense_times(back, bits.dense_times(forth, vector))) / flat
