"""Which neurons fire together more often, or less often, than expected by chance."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import rel_entr

from rp_torch.kernels.coincidences import most_correlated
from rp_torch.kernels.runtime import in_parallel

_BLOCK = 2048  # neurons whose candidates a thread holds at once
# A recording is thinned if it has more coincidences than this in all, and for each of its entries.
_COINCIDENCES, _PER_ENTRY = 2**31, 128
_SHIFTED = 512  # at most this many neurons are shifted in time to estimate the null distribution
_FALSE_SHARE = 0.3  # the false discovery rate; the prior keeps a false partner's weight small


class Partners(NamedTuple):
    """Each neuron's closest partners, closest first.

    Attributes:
        neurons: `[neurons, partners]`.
        information: each pair's mutual information in nats per pattern, `[neurons, partners]`.
        signs: +1 for a pair that fires together, and −1 for one in which each silences the other.
        by_chance: the information of some neurons that were shifted in time, `[some, partners]`.
    """

    neurons: np.ndarray
    information: np.ndarray
    signs: np.ndarray
    by_chance: np.ndarray

    @property
    def n_real(self) -> np.ndarray:
        """How many of each neuron's partners pass a bound on the false discovery rate."""
        found, false = np.sort(self.information, axis=None), np.sort(self.by_chance, axis=None)
        n_false = 1 + len(false) - np.searchsorted(false, found * (1 - 1e-6))
        n_found = len(found) - np.searchsorted(found, found)
        passed = n_false / len(self.by_chance) <= _FALSE_SHARE * n_found / len(self.neurons)
        return (self.information >= found[passed & (found > 0)].min(initial=np.inf)).sum(1)

    @property
    def gain(self) -> float:
        """The pairs' information beyond chance in nats per pattern, halved for double counting."""
        return (
            len(self.neurons) * (self.information.sum(1).mean() - self.by_chance.sum(1).mean()) / 2
        )


def find_partners(patterns: np.ndarray, n_partners: int) -> Partners:
    """Up to `n_partners` for each neuron of `uint8 [patterns, neurons]`, in bounded memory."""
    counts = patterns.sum(1, dtype=np.int64)
    # A frame that is held over several bins would pass for that many coincidences.
    new = np.flatnonzero(np.r_[True, (patterns[1:] != patterns[:-1]).any(1)] | (counts < 2))
    most = max(_COINCIDENCES, _PER_ENTRY * patterns.size)
    kept = new[:: 1 + np.square(counts[new]).sum() // most]
    length, n = len(kept), patterns.shape[1]
    chunks = np.array_split(kept, min(length, 1 + length * n // 2**24))
    spikes = sparse.vstack([sparse.csr_array(patterns[rows].view(bool)) for rows in chunks])
    by_neuron, size = spikes.T.tocsr(), min(n_partners, n - 1)
    rates = np.diff(by_neuron.indptr) / length

    def closest(rows: np.ndarray, trains: sparse.csr_array) -> list[np.ndarray]:
        # Candidates are preselected by correlation, which is cheap, and ranked by information.
        near, both = most_correlated(trains, rows, spikes, rates, min(4 * size, n - 1))
        nats = _information(both / length, rates[rows, None], rates[near])
        signs = np.where(both / length < rates[rows, None] * rates[near], -1, 1).astype(np.int8)
        best = np.argsort(-nats, axis=1, kind="stable")[:, :size]
        return [np.take_along_axis(each, best, 1) for each in (near, nats, signs)]

    def in_blocks(rows: np.ndarray, trains: sparse.csr_array) -> list[np.ndarray]:
        blocks = np.array_split(np.arange(len(rows)), min(len(rows), 2 + len(rows) // _BLOCK))
        parts = in_parallel(
            lambda part: [closest(rows[b], trains[b]) for b in blocks[part]], len(blocks)
        )
        return [
            np.concatenate(each) for each in zip(*(p for part in parts for p in part), strict=True)
        ]

    some = np.arange(0, n, 1 + n // _SHIFTED)
    neurons, information, signs = in_blocks(np.arange(n), by_neuron)
    return Partners(neurons, information, signs, in_blocks(some, _shifted(by_neuron[some]))[1])


def _shifted(trains: sparse.csr_array) -> sparse.csr_array:
    """Each row shifted circularly in time, which keeps its bursts and removes its correlations."""
    (size, length), spikes = trains.shape, trains.tocoo()
    shifts = np.random.default_rng(0).integers(length // 4, 3 * length // 4 + 1, size)
    times = (spikes.col + shifts[spikes.row]) % length
    return sparse.csr_array((spikes.data, (spikes.row, times)), trains.shape)


def _information(both: np.ndarray, p: np.ndarray, q: np.ndarray) -> np.ndarray:
    cells = (
        (both, p * q),
        (p - both, p * (1 - q)),
        (q - both, (1 - p) * q),
        (1 - p - q + both, (1 - p) * (1 - q)),
    )
    nats = sum(rel_entr(np.maximum(seen, 0), np.maximum(chance, 1e-30)) for seen, chance in cells)
    return np.maximum(nats, 0)
