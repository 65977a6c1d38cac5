"""Scoring 64 candidate projections at once, in time proportional to the spikes."""

import numpy as np
from scipy import sparse

from rp_torch.kernels.lanes import LANES, aligned, full, load, pop_lane, store, where
from rp_torch.kernels.runtime import kernel


def spike_lists(states: np.ndarray) -> sparse.csr_array:
    """Packed patterns `[blocks, neurons]` as a sparse array `[64 * blocks, neurons]`."""
    starts = np.zeros(len(states) * LANES + 1, np.int64)
    spikes = np.empty(int(np.bitwise_count(states).sum(dtype=np.int64)), np.int64)
    _list_spikes(states, starts, spikes, np.empty(LANES, np.int64))
    ones = np.ones(len(spikes), np.uint8)
    return sparse.csr_array((ones, spikes, starts), (len(starts) - 1, states.shape[1]))


def soft_counts(
    patterns: sparse.csr_array, rows: slice, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How often each candidate fires in some rows of `patterns`, and the gradient of that.

    `weights` is `float32 [neurons + 1, 64]`, a candidate in each lane and its bias last. The step
    is softened to ½ + ¾u − ¼u³ for a potential u within ±1. Returns `[64]` and `[neurons + 1, 64]`.
    """
    counts, gradient = np.empty(LANES, np.float32), aligned(weights.shape, np.float32)
    starts = patterns.indptr[rows.start : rows.stop + 1]
    _soft_counts(starts, patterns.indices, weights, counts, gradient)
    return counts, gradient


@kernel
def _list_spikes(
    states: np.ndarray, starts: np.ndarray, spikes: np.ndarray, cursors: np.ndarray
) -> None:
    for block in range(len(states)):
        ends = starts[block * LANES + 1 :]
        for word in states[block]:
            while word:
                lane, word = pop_lane(word)
                ends[lane] += 1
        for row in range(LANES):
            cursors[row] = starts[block * LANES + row]
            ends[row] += cursors[row]
        for neuron, word in enumerate(states[block]):
            while word:
                lane, word = pop_lane(word)
                spikes[cursors[lane]] = neuron
                cursors[lane] += 1


@kernel
def _soft_counts(
    starts: np.ndarray,
    spikes: np.ndarray,
    weights: np.ndarray,
    counts: np.ndarray,
    gradient: np.ndarray,
) -> None:
    bias = len(weights) - 1
    fired, slopes = full(np.float32(0)), full(np.float32(0))
    for row in range(len(starts) - 1):
        active = spikes[starts[row] : starts[row + 1]]
        potential = load(weights, bias)
        for neuron in active:
            potential = potential + load(weights, neuron)
        u = where(potential < -1.0, full(np.float32(-1)), where(potential < 1.0, potential, 1.0))
        slope = u * u * -0.75 + 0.75
        fired += (u * u * -0.25 + 0.75) * u + 0.5
        slopes += slope
        for neuron in active:
            store(gradient, neuron, load(gradient, neuron) + slope)
    store(counts, 0, fired)
    store(gradient, bias, slopes)
