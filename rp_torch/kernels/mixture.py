"""Sparse patterns under a mixture of independent populations, a component in each lane.

A mixture is a *table* `float32 [neurons + 1, 64 * k]`. Column k holds each neuron's log odds of
firing in component k and, last, the log probability of drawing k and then silence. The log
probability of a component and a pattern is the sum of the last row and the spikes' rows, so the
cost is spikes × components, however many neurons are silent.
"""

from typing import NamedTuple

import numpy as np

from rp_torch.kernels.bits import n_blocks
from rp_torch.kernels.lanes import LANES, aligned, full, load, store, total, where
from rp_torch.kernels.random import unclipped_exp
from rp_torch.kernels.runtime import inline, kernel

_NEGLIGIBLE = np.float32(-25)  # components this many nats behind the best one count as 0


class Spikes(NamedTuple):
    """Pattern t has the active neurons `neurons[starts[t] : starts[t + 1]]`."""

    starts: np.ndarray
    neurons: np.ndarray

    @classmethod
    def of(cls, patterns: np.ndarray) -> "Spikes":
        """From `uint8 [patterns, neurons]`."""
        places, n = np.flatnonzero(patterns.view(bool)), patterns.shape[1]
        starts = np.searchsorted(places, n * np.arange(len(patterns) + 1))
        return cls(starts, (places % n).astype(np.uint32))


def make_table(log_odds: np.ndarray, silent: np.ndarray) -> np.ndarray:
    """The table of `[neurons, components]` and `[components]`, padded with impossible ones."""
    table = aligned((len(log_odds) + 1, LANES * n_blocks(len(silent))), np.float32)
    table[:-1, : len(silent)] = log_odds
    table[-1] = -1e30
    table[-1, : len(silent)] = silent
    return table


def log_sums(spikes: Spikes, table: np.ndarray) -> np.ndarray:
    """log Σ_k p(k, pattern) for each pattern, `float64 [patterns]`."""
    return _score(spikes, table, np.empty((0, 0), np.float32))


def expected_counts(spikes: Spikes, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Share each pattern among the components by p(k | pattern), and add up the shares.

    Returns an array shaped like the table, with each component's spikes of each neuron and, last,
    its patterns; and `log_sums`.
    """
    counts = aligned(table.shape, np.float32)
    return counts, _score(spikes, table, counts)


def _score(spikes: Spikes, table: np.ndarray, counts: np.ndarray) -> np.ndarray:
    out = np.empty(len(spikes.starts) - 1)
    scratch = aligned((table.shape[1] + LANES,), np.float32)
    _share(spikes.starts, spikes.neurons, table, scratch, counts, out)
    return out


@inline
def _largest(values: np.ndarray, start: int) -> float:
    """The largest of 64 values, as four maxima that the processor can compute at once."""
    a = b = c = d = values[start]
    for i in range(start, start + LANES, 4):
        at = np.uint64(i)
        a, b = max(a, values[at]), max(b, values[at + np.uint64(1)])
        c, d = max(c, values[at + np.uint64(2)]), max(d, values[at + np.uint64(3)])
    return max(max(a, b), max(c, d))


@kernel
def _share(
    starts: np.ndarray,
    neurons: np.ndarray,
    table: np.ndarray,
    scratch: np.ndarray,
    counts: np.ndarray,
    out: np.ndarray,
) -> None:
    width = table.shape[1] // LANES
    last = (len(table) - 1) * width
    for t in range(len(out)):
        active = neurons[starts[t] : starts[t + 1]]
        tops = full(np.float32(-np.inf))
        for k in range(width):
            joint = load(table, last + k)
            for neuron in active:
                joint += load(table, neuron * width + k)
            store(scratch, k, joint)
            tops = where(tops < joint, joint, tops)
        store(scratch, width, tops)
        top = _largest(scratch, width * LANES)

        sums = full(np.float32(0))
        for k in range(width):
            behind = load(scratch, k) - top
            shares = where(behind >= _NEGLIGIBLE, unclipped_exp(behind), 0)
            store(scratch, k, shares)
            sums += shares
        whole = total(sums)
        out[t] = np.float64(top) + np.log(whole)

        for k in range(width if len(counts) else 0):
            shares = load(scratch, k) * (1 / whole)
            if shares >= 1e-12:
                store(counts, last + k, load(counts, last + k) + shares)
                for neuron in active:
                    row = neuron * width + k
                    store(counts, row, load(counts, row) + shares)
