"""Sparse threshold units as integer tables.

Integer potentials never drift, however many flips update them, and sixteen-bit ones put twice as
many chains in a register as floats do.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

EXACT_BITS = 24  # float32 holds every integer below 2²⁴
_AHEAD = 12  # prefetch this many synapses ahead, about the latency of the second-level cache
_MOST_TRIED = 9  # for units with up to this many inputs, all input patterns are enumerated


class Wiring(NamedTuple):
    """Unit `i` fires where `rest[i] + Σ_j weight_ij x_j >= 0`. Synapses are sorted by neuron."""

    starts: np.ndarray  # [neurons + 1]: neuron j owns synapses starts[j] to starts[j + 1]
    target: np.ndarray  # [synapses]: the unit that each feeds
    ahead: np.ndarray  # [synapses]: the unit that will be needed a little later
    weight: np.ndarray  # [synapses]
    rest: np.ndarray  # [units]: the potential in the silent pattern
    has_counts: bool
    has_pairs: bool


def _rows(matrix: sparse.csr_array) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _grid(matrix: sparse.csr_array) -> np.ndarray:
    """For each row, the finest power of two on which all sums of its weights fit a float32."""
    positive, negative = (
        np.bincount(_rows(matrix), np.maximum(sign * matrix.data, 0), matrix.shape[0])
        for sign in (1, -1)
    )
    return np.ldexp(1.0, np.frexp(np.maximum(positive, negative))[1] - EXACT_BITS)


def snap(matrix: sparse.csr_array) -> sparse.csr_array:
    """Round weights down by at most 2⁻²² of their row's sum, so that every sum of them is exact.

    A potential then falls on the same side of its threshold in any order of summation, in torch
    and in the kernels alike. Rounding down keeps a tie such as 0.1 + 0.2 > 0.3 silent.
    """
    matrix = sparse.csr_array(matrix, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    for _ in range(2):  # rounding may carry a negative sum past a power of two
        grid = _grid(matrix)[_rows(matrix)]
        matrix.data = np.floor(matrix.data / grid) * grid
    matrix.eliminate_zeros()
    return matrix


def _idle(starts: np.ndarray, steps: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """Which synapses cannot switch their unit in any pattern: an eighth, in a random circuit."""
    idle, indegree = np.zeros(len(steps), bool), np.diff(starts)
    for k in range(1, _MOST_TRIED + 1):
        units = np.flatnonzero(indegree == k)
        synapses = starts[units] + np.arange(k)[:, None]
        potentials = rest[None, units].astype(np.int32)  # [patterns of the inputs, units]
        for weights in steps[synapses].astype(np.int32):
            potentials = np.concatenate([potentials, potentials + weights])
        fires = potentials >= 0
        for j in range(k):
            off, on = fires.reshape(2 ** (k - j - 1), 2, 2**j, len(units)).swapaxes(0, 1)
            idle[synapses[j]] = (off == on).all((0, 1))
    return idle


def wire(matrix: sparse.csr_array, theta: np.ndarray, has_counts: bool, has_pairs: bool) -> Wiring:
    """The tables for units that fire where `matrix @ x > theta`, in the narrowest exact type."""
    matrix = snap(matrix)
    rows, grid = _rows(matrix), _grid(matrix)
    steps = np.rint(matrix.data / grid[rows]).astype(np.int64)
    common = np.zeros(len(grid), np.int64)
    np.gcd.at(common, rows, steps)
    common = np.maximum(common, 1)
    steps //= common[rows]

    highest, lowest = (
        np.bincount(rows, clip(steps, 0), len(grid)) for clip in (np.maximum, np.minimum)
    )
    level = np.floor(np.clip(theta / grid, -(2.0**40), 2.0**40)) // common
    rest = -np.clip(level, lowest - 1, highest) - 1
    dtype = np.int16 if (highest - lowest).max(initial=0) < 2**15 - 1 else np.int32

    steps[_idle(matrix.indptr, steps, rest)] = 0
    by_neuron = sparse.csr_array((steps, matrix.indices, matrix.indptr), matrix.shape).tocsc()
    by_neuron.eliminate_zeros()
    return Wiring(
        by_neuron.indptr.astype(np.uint32),
        by_neuron.indices.astype(np.uint32),
        np.roll(by_neuron.indices, -_AHEAD).astype(np.uint32),
        by_neuron.data.astype(dtype),
        rest.astype(dtype),
        has_counts,
        has_pairs,
    )
