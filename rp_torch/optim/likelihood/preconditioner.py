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
from rp_torch.kernels.factor import Factor
from rp_torch.kernels.runtime import one_blas_thread
from rp_torch.optim.likelihood.count_steps import is_step
from rp_torch.optim.likelihood.objective import Objective

_FULL_LIMIT = 3072  # features
_RANK = 256
_BASIS_FLOATS = 2**25
_HELD_WORDS = 2**24
_PATTERNS = 40_000
# Finding eigenvectors takes time for each feature that is on. Where many are, they are common
# ones, whose covariance fewer patterns show.
_ONES, _FEWEST_PATTERNS = 2**25, 4096
_DAMPING = 0.02  # the model's covariance is not quite the data's, least so where that is small
_PSEUDOCOUNTS = 4

Solve = Callable[[np.ndarray], np.ndarray]


class Curvature:
    """The covariance of the features over a random part of the data, plus the prior's precision."""

    def __init__(self, patterns: Tensor, objective: Objective, rng: np.random.Generator) -> None:
        self.features, self.free = objective.backend.feature_bits, objective.free
        self.rng, self.size = rng, len(objective.means)
        # Projections overlap so much that many directions are nearly flat, and only the whole
        # inverse makes progress along those. That is worth more time if the data determine them.
        groups = objective.model.feature_groups()
        overlap = 2 * sum(group.size for group in groups if group.kind == "projections") > self.size
        limit = np.clip(overlap * objective.n_patterns // 3, _FULL_LIMIT, _FULL_LIMIT * 3 // 2)
        self.is_full, most = self.size <= limit, _PATTERNS
        if not self.is_full:
            most = int(np.clip(_ONES / (objective.means.sum() + 1), _FEWEST_PATTERNS, _PATTERNS))
        self.patterns = patterns[rng.permutation(len(patterns))[:most]]
        self.step = 64 * max(1, _HELD_WORDS // self.size)
        self.held = [self.features(self.patterns)] if len(self.patterns) <= self.step else []
        self.means: np.ndarray = self._total(bits.count) / len(self.patterns)
        variance = np.max([p * (1 - p) for p in (self.means, objective.means)], axis=0)
        floor = (objective.prior.precision + _PSEUDOCOUNTS) / objective.n_patterns
        self.variance = variance + floor
        # Spike counts exclude each other, and steps above those seen are held by the prior alone.
        table = ("synchrony", patterns.shape[1] + 1)
        self.apart = np.repeat([g[:2] == table for g in groups], [g.size for g in groups])
        self.apart |= is_step(objective.model) & (self.means == 0)

    def inverse(self) -> Solve:
        """The function that takes a gradient to an approximate Newton step."""
        scale = self.free * self.variance**-0.5
        with one_blas_thread():
            if self.is_full:
                correlation = self._matrix(scale)
                np.fill_diagonal(correlation, 1 + _DAMPING)
                solve = _full_inverse(correlation)
            else:
                solve = _low_rank_inverse(partial(self._times, scale), self.apart, self.rng)
        return lambda gradient: scale * solve(scale * gradient)

    def correlation(self) -> Solve:
        """The function that multiplies `float32 [features, 64]` by the correlation matrix.

        Each variance has one pattern's worth added, so a feature that is never on stands alone.
        """
        scale = self.free * (self.means * (1 - self.means) + 1 / len(self.patterns)) ** -0.5
        added = (scale**2 / len(self.patterns)).astype(np.float32)[:, None]
        times = self._matrix(scale).dot if self.size <= _FULL_LIMIT else partial(self._times, scale)
        return lambda vectors: times(vectors) + added * vectors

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
        chunks = self.held or map(self.features, self.patterns.split(self.step))
        return reduce(np.add, map(function, chunks))

    def _matrix(self, scale: np.ndarray) -> np.ndarray:
        """diag(scale) Cov diag(scale)."""
        sd, means = scale.astype(np.float32), (self.means * scale).astype(np.float32)
        matrix = self._total(bits.gram)
        matrix *= sd / len(self.patterns)
        matrix *= sd[:, None]
        matrix -= np.outer(means, means)
        return matrix

    def _times(self, scale: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """diag(scale) Cov diag(scale) @ vectors."""
        column, means = scale[:, None].astype(np.float32), self.means.astype(np.float32)
        scaled = np.ascontiguousarray(vectors * column)
        products = self._total(partial(bits.gram_times, vectors=scaled))
        return column * (products / len(self.patterns) - np.outer(means, means @ scaled))


def _full_inverse(matrix: np.ndarray) -> Solve:
    upper = linalg.cholesky(matrix.T, overwrite_a=True, check_finite=False)
    return Factor(linalg.lapack.strtri(upper, overwrite_c=True)[0].T, triangular=True).gram_times


def _low_rank_inverse(times: Solve, apart: np.ndarray, rng: np.random.Generator) -> Solve:
    """From a randomized Nyström approximation (Frangella, Tropp and Udell, SIMAX 2023).

    Features that stand `apart` are known to be uncorrelated, and get a full step.
    """
    size = len(apart)
    rank = int(np.clip(_BASIS_FLOATS // size // 64 * 64, 64, _RANK))
    basis = times(rng.random((size, rank), np.float32) - np.float32(0.5))
    for _ in range(2):  # orthonormalize; the second time makes up for rounding
        values, vectors = linalg.eigh((basis.T @ basis).astype(float))
        basis = basis @ (vectors / np.sqrt(np.maximum(values, 1e-7 * values[-1] + 1e-20))).astype(
            np.float32
        )
    image = times(basis)
    values, vectors = linalg.eigh((basis.T @ image).astype(float))
    keep = values > 1e-5 * max(values[-1], 1)
    half = image @ (vectors[:, keep] / np.sqrt(values[keep])).astype(np.float32)
    wide = half.astype(float)
    values, vectors = linalg.eigh(wide.T @ wide)  # half @ half.T is the approximation
    flat = max(values[0] if keep.all() else 0, 1.0)
    shrink = np.sqrt((1 - flat / np.maximum(values, flat)) / values)
    leading = Factor((vectors * shrink).astype(np.float32).T @ half.T)
    diagonal = np.where(apart, 1, 1 / flat)
    return lambda vector: diagonal * vector - leading.gram_times(vector) / flat
