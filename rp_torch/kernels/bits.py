"""Bit-packed 0/1 matrices, and linear algebra on them.

A matrix `[rows, columns]` is stored as `uint64 [blocks, columns]`: bit `l` of a word is row
`64 * block + l`. Rows are patterns or chains; columns are neurons or features.
"""

import numpy as np

from rp_torch.kernels import lanes
from rp_torch.kernels.lanes import LANES, aligned, full, load, pop_lane, store, where_set
from rp_torch.kernels.runtime import in_parallel, kernel


def n_blocks(n_rows: int) -> int:
    return -(-n_rows // LANES)


def pack(matrix: np.ndarray) -> np.ndarray:
    """`uint8 [rows, columns]` → `uint64 [blocks, columns]`, padded with rows of zeros."""
    bits = np.zeros((n_blocks(len(matrix)), matrix.shape[1]), np.uint64)
    _pack(np.require(matrix, np.uint8, ["C", "W"]), bits)
    return bits


def unpack(bits: np.ndarray) -> np.ndarray:
    """`uint64 [blocks, columns]` → `uint8 [64 * blocks, columns]`."""
    matrix = np.empty((len(bits) * LANES, bits.shape[1]), np.uint8)
    _unpack(bits, matrix)
    return matrix


def first_rows(n_rows: int) -> np.ndarray:
    """Masks `[blocks]` of the rows that are not padding."""
    return pack(np.ones((n_rows, 1), np.uint8))[:, 0]


def count(bits: np.ndarray) -> np.ndarray:
    """The ones in each column."""
    return np.bitwise_count(bits).sum(0, dtype=np.int64)


def times(bits: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """matrix @ weights: `[columns]` → `float64 [64 * blocks]`."""
    out = np.empty((len(bits), LANES))
    weights = np.ascontiguousarray(weights, np.float64)
    in_parallel(lambda part: weigh(bits[part], weights, out[part]), len(bits))
    return out.ravel()


def transposed_times(bits: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """matrix.T @ weights: `[64 * blocks]` → `float64 [columns]`."""
    sums = np.zeros((bits.shape[1], LANES))
    in_parallel(lambda part: _tally(bits, weights, part.start, part.stop, sums), bits.shape[1])
    return sums.sum(1)


def gram(bits: np.ndarray) -> np.ndarray:
    """matrix.T @ matrix, `float32 [columns, columns]`."""
    columns = np.ascontiguousarray(bits.T)
    out = np.empty((len(columns), len(columns)), np.float32)
    # Pairing a short row of the triangle with a long one gives every thread the same work.
    rows = np.argsort(np.minimum(np.arange(len(out)), np.arange(len(out))[::-1]), kind="stable")
    in_parallel(lambda part: _gram(columns, rows[part], out), len(rows))
    return out


def gram_times(bits: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """matrix.T @ matrix @ vectors, for `float32 [columns, 64 * k]`, in time ∝ the ones."""
    out = np.empty_like(vectors)

    def work(part: slice) -> None:
        scratch = aligned((LANES, LANES), np.float32)
        for start in range(part.start * LANES, part.stop * LANES, LANES):
            panel = aligned((2, len(vectors), LANES), np.float32)
            panel[0] = vectors[:, start : start + LANES]
            _gram_times(bits, panel[0], scratch, panel[1])
            out[:, start : start + LANES] = panel[1]

    in_parallel(work, vectors.shape[1] // LANES)
    return out


def dense_times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """matrix @ vector for `float32 [rows, 64 * k]`, the same on any number of threads."""
    padded = np.zeros(matrix.shape[1], np.float32)
    padded[: len(vector)] = vector
    out = np.empty(len(matrix), np.float32)
    if matrix.size < 2**18:  # too little work for threads
        _dense_times(matrix, padded, out)
    else:
        in_parallel(lambda part: _dense_times(matrix[part], padded, out[part]), len(matrix))
    return out


def padded(matrix: np.ndarray) -> np.ndarray:
    """`matrix` in the layout that `dense_times` takes."""
    out = aligned((len(matrix), n_blocks(matrix.shape[1]) * LANES), np.float32)
    out[:, : matrix.shape[1]] = matrix
    return out


@kernel
def _pack(matrix: np.ndarray, bits: np.ndarray) -> None:
    for row in range(len(matrix)):
        words, lane = bits[row // LANES], np.uint64(row % LANES)
        for column in range(len(words)):
            words[column] |= np.uint64(matrix[row, column]) << lane


@kernel
def _unpack(bits: np.ndarray, matrix: np.ndarray) -> None:
    for row in range(len(matrix)):
        words, lane = bits[row // LANES], np.uint64(row % LANES)
        for column in range(len(words)):
            matrix[row, column] = (words[column] >> lane) & np.uint64(1)


@kernel
def weigh(bits: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """`times` on one thread, into `out [blocks, 64]`."""
    for block in range(len(bits)):
        sums = full(0.0)
        for column in range(len(weights)):
            sums = where_set(bits[block, column], sums + weights[column], sums)
        store(out, block, sums)


@kernel
def _tally(bits: np.ndarray, weights: np.ndarray, start: int, stop: int, sums: np.ndarray) -> None:
    for first in range(0, len(bits), 16):  # 16 blocks' weights stay in the first-level cache
        for column in range(start, stop):
            running = load(sums, column)
            for block in range(first, min(first + 16, len(bits))):
                running = where_set(bits[block, column], running + load(weights, block), running)
            store(sums, column, running)


@kernel
def _gram(columns: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    for i in rows:
        for j in range(i + 1):
            both = 0
            for block in range(columns.shape[1]):
                both += lanes.popcount(columns[i, block] & columns[j, block])
            out[i, j] = out[j, i] = both


@kernel
def _gram_times(bits: np.ndarray, vectors: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    for block in range(len(bits)):
        for row in range(LANES):
            store(rows, row, full(np.float32(0)))
        for column in range(len(vectors)):
            ones = bits[block, column]
            while ones:
                lane, ones = pop_lane(ones)
                store(rows, lane, load(rows, lane) + load(vectors, column))
        for column in range(len(vectors)):
            ones = bits[block, column]
            if ones:
                sums = load(out, column)
                while ones:
                    lane, ones = pop_lane(ones)
                    sums += load(rows, lane)
                store(out, column, sums)


@kernel
def _dense_times(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    width = len(vector) // LANES
    for row in range(len(matrix)):
        sums = full(np.float32(0))
        for k in range(width):
            sums += load(matrix, row * width + k) * load(vector, k)
        out[row] = lanes.total(sums)
