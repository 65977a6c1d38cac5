"""Cubic B-splines on an even grid of one to three dimensions, and their roughness."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

_SLOPE, _LEVEL = 0.02, 4e-4  # the weights of a function's slope and size, beside its curvature


class Axis(NamedTuple):
    """`size` splines from `low` to `high`, which are the same place if the axis is periodic."""

    low: float
    high: float
    size: int
    is_periodic: bool


def basis(axes: Sequence[Axis], points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The splines that are not zero at `points [rows, dimensions]`, and their heights.

    Both are `[rows, 4 ** dimensions]`. Beyond the end of an axis the value is that at the end.
    """
    indices, heights = np.zeros((len(points), 1), np.int32), np.ones((len(points), 1), np.float32)
    for axis, values in zip(axes, points.T, strict=True):
        share = (values - axis.low) / (axis.high - axis.low)
        n_cells = axis.size if axis.is_periodic else axis.size - 3
        place = n_cells * (share % 1 if axis.is_periodic else share.clip(0, 1))
        cell = np.minimum(place.astype(np.int32), n_cells - 1)
        u = (place - cell).astype(np.float32)
        v = 1 - u
        pieces = np.stack([v**3, 4 + 3 * u * u * (u - 2), 4 + 3 * v * v * (v - 2), u**3], 1) / 6
        near = (cell[:, None] + np.arange(4, dtype=np.int32)) % axis.size
        indices = (indices[:, :, None] * axis.size + near[:, None]).reshape(len(points), -1)
        heights = (heights[:, :, None] * pieces[:, None]).reshape(len(points), -1)
    return indices, heights


def roughness(axes: Sequence[Axis]) -> sparse.csr_array:
    """Ω, for which wᵀΩw sums the squared second differences of w (Eilers and Marx, 1996)."""
    sizes = [axis.size for axis in axes]
    total = _LEVEL * sparse.eye_array(math.prod(sizes))
    for k, axis in enumerate(axes):
        unit = np.eye(axis.size)
        rows = np.r_[unit, unit[:2]] if axis.is_periodic else unit
        first, second = np.diff(rows[: axis.size + 1], axis=0), np.diff(rows, 2, axis=0)
        along = sparse.csr_array(second.T @ second + _SLOPE * first.T @ first)
        before, after = (sparse.eye_array(math.prod(part)) for part in (sizes[:k], sizes[k + 1 :]))
        total = total + sparse.kron(sparse.kron(before, along), after)
    total = sparse.csr_array(total, dtype=np.float32)
    total.eliminate_zeros()
    return total
