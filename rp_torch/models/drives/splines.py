"""Cubic B-splines on an even grid of one to three dimensions, and their roughness."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

_SLOPE, _LEVEL = 0.02, 4e-4  # the weights of a function's slope and size, beside its curvature
_DOUBLINGS = {1: 9, 2: 4, 3: 2}  # of the number of splines, at most, by the number of axes


class Axis(NamedTuple):
    """`size` splines from `low` to `high`, which are the same place if the axis is periodic."""

    low: float
    high: float
    size: int
    is_periodic: bool

    @property
    def n_intervals(self) -> int:
        """The number of intervals between its knots."""
        return self.size if self.is_periodic else self.size - 3

    def share(self, values: np.ndarray) -> np.ndarray:
        """How far along the axis the values lie, from 0 to 1."""
        share = (values - self.low) / (self.high - self.low)
        return share % 1 if self.is_periodic else share.clip(0, 1)


Axes = tuple[Axis, ...]


def basis(
    axes: Sequence[Axis], points: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The splines that are not zero at `points [rows, dimensions]`, and their heights.

    Both are `[rows, 4 ** dimensions]`. Beyond the end of an axis the value is that at the end.
    Each group, which `groups [rows]` numbers from 0, has splines of its own.
    """
    indices, heights = groups.astype(np.int32)[:, None], np.ones((len(points), 1), np.float32)
    for axis, values in zip(axes, points.T, strict=True):
        place = axis.n_intervals * axis.share(values)
        cell = np.minimum(place.astype(np.int32), axis.n_intervals - 1)
        u = (place - cell).astype(np.float32)
        v = 1 - u
        pieces = np.stack([v**3, 4 + 3 * u * u * (u - 2), 4 + 3 * v * v * (v - 2), u**3], 1) / 6
        near = (cell[:, None] + np.arange(4, dtype=np.int32)) % axis.size
        indices = (indices[:, :, None] * axis.size + near[:, None]).reshape(len(points), -1)
        heights = (heights[:, :, None] * pieces[:, None]).reshape(len(points), -1)
    return indices, heights


def matrix(axes: Sequence[Axis], points: np.ndarray, groups: np.ndarray) -> sparse.csr_array:
    """`basis` as a sparse matrix `[rows, splines]`."""
    indices, heights = basis(axes, points, groups)
    starts = np.arange(0, indices.size + 1, indices.shape[1])
    shape = len(points), (groups.max() + 1) * math.prod(axis.size for axis in axes)
    return sparse.csr_array((heights.ravel(), indices.ravel(), starts), shape=shape)


def cells(axes: Sequence[Axis], points: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each point's number among the occupied cells of a grid twice as fine as the knots."""
    index = groups.astype(np.int64)
    for axis, values in zip(axes, points.T, strict=True):
        n_cells = 2 * axis.n_intervals
        index = index * (n_cells + 1) + np.rint(n_cells * axis.share(values)).astype(np.int64)
    return np.unique(index, return_inverse=True)[1]


def refinements(axes: Axes, points: np.ndarray) -> list[Axes]:
    """`axes` and ever finer ones, each with about twice the splines of the last.

    An axis stops at the resolution of its data, with a knot for each of evenly spaced values.
    """
    finest = []
    for axis, values in zip(axes, points.T, strict=True):
        gaps = np.diff(np.unique(axis.share(values)))
        gaps = gaps[gaps > 1e-6]  # smaller ones are rounding errors
        steps = np.rint(gaps / np.median(gaps)) if len(gaps) else gaps
        n_intervals = round(steps.sum() / gaps.sum()) if len(gaps) else 0
        finest.append(max(axis.size, n_intervals + axis.size - axis.n_intervals))
    result = [axes]
    for doubling in range(1, _DOUBLINGS[len(axes)] + 1):
        sizes = np.rint(np.array([axis.size for axis in axes]) * 2 ** (doubling / len(axes)))
        # Knots slightly further apart than the values would fit some and blur others.
        sizes = np.where(1.2 * sizes < finest, sizes, finest)
        finer = tuple(axis._replace(size=int(n)) for axis, n in zip(axes, sizes, strict=True))
        if finer != result[-1]:
            result.append(finer)
    return result


def roughness(axes: Sequence[Axis]) -> sparse.csr_array:
    """Ω, for which wᵀΩw sums the squared second differences of w (Eilers and Marx, 1996)."""
    sizes = [axis.size for axis in axes]
    total = _LEVEL * sparse.eye_array(math.prod(sizes))
    for k, axis in enumerate(axes):
        unit = sparse.eye_array(axis.size, format="csr")
        rows = unit[np.arange(axis.size + 2 * axis.is_periodic) % axis.size]
        slopes = rows[1:] - rows[:-1]
        first, second = slopes[: axis.size], slopes[1:] - slopes[:-1]
        along = second.T @ second + _SLOPE * first.T @ first
        before, after = (sparse.eye_array(math.prod(part)) for part in (sizes[:k], sizes[k + 1 :]))
        total = total + sparse.kron(sparse.kron(before, along), after)
    total = sparse.csr_array(total, dtype=np.float32)
    total.eliminate_zeros()
    return total
