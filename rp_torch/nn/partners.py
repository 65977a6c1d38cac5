"""Which neurons fire together more often than chance would have them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr, rel_entr

from rp_torch.kernels.runtime import in_parallel

_ENTRIES = 2**21  # of the neurons × neurons table that a thread holds at once
_COINCIDENCES = 2**31  # that are counted; a recording with more is thinned
_FALSE_SHARE = 0.3  # of the partners; a false one costs little, as the prior holds its weight down


class Partners(NamedTuple):
    """Each neuron's closest partners, closest first. Both are `[neurons, partners]`.

    `information` is the pair's mutual information in nats per pattern, and 0 for a pair that fires
    together no more often than independent neurons.
    """

    neurons: np.ndarray
    information: np.ndarray

    def n_real(self, n_independent: float) -> np.ndarray:
        """How many of each neuron's partners are beyond chance, in so many independent patterns.

        This is Benjamini and Hochberg's procedure, on a G-test of every pair.
        """
        n, chance = len(self.neurons), ndtr(-np.sqrt(2 * n_independent * self.information))
        ranked = np.sort(chance[self.information > 0])
        passed = ranked <= _FALSE_SHARE * np.arange(1, len(ranked) + 1) / max(n * (n - 1), 1)
        return ((self.information > 0) & (chance <= ranked[passed].max(initial=-1))).sum(1)


def find_partners(patterns: np.ndarray, n_partners: int) -> Partners:
    """Up to `n_partners` for each neuron of `uint8 [patterns, neurons]`, in bounded memory."""
    n = patterns.shape[1]
    work = np.square(patterns.sum(1, dtype=np.int64)).sum()
    patterns = patterns[:: 1 + work // _COINCIDENCES]
    chunks = np.array_split(patterns, min(len(patterns), 1 + patterns.size // 2**24))
    spikes = sparse.vstack([sparse.csr_array(c.view(bool)) for c in chunks]).astype(np.float32)
    by_neuron, size = spikes.T.tocsr(), min(n_partners, n - 1)
    rates = np.diff(by_neuron.indptr) / len(patterns)
    narrow = rates.astype(np.float32)
    scale = np.maximum(narrow * (1 - narrow), 1e-12) ** -0.5

    def closest(rows: np.ndarray) -> Partners:
        both = (by_neuron[rows] @ spikes).toarray() / len(patterns)
        # Correlation is cheap and draws up a short list, which information then ranks.
        correlation = (both - np.outer(narrow[rows], narrow)) * scale
        correlation[np.arange(len(rows)), rows] = -np.inf
        listed = min(4 * size, n - 1)
        near = np.sort(np.argpartition(-correlation, listed, axis=1)[:, :listed], axis=1)
        nats = _information(np.take_along_axis(both, near, 1), rates[rows, None], rates[near])
        best = np.argsort(-nats, axis=1, kind="stable")[:, :size]
        return Partners(*(np.take_along_axis(values, best, 1) for values in (near, nats)))

    blocks = np.array_split(np.arange(n), min(n, 1 + n * n // _ENTRIES))
    parts = in_parallel(lambda part: [closest(rows) for rows in blocks[part]], len(blocks))
    return Partners(*map(np.concatenate, zip(*(p for part in parts for p in part), strict=True)))


def _information(both: np.ndarray, p: np.ndarray, q: np.ndarray) -> np.ndarray:
    cells = (
        (both, p * q),
        (p - both, p * (1 - q)),
        (q - both, (1 - p) * q),
        (1 - p - q + both, (1 - p) * (1 - q)),
    )
    nats = sum(rel_entr(np.maximum(seen, 0), np.maximum(chance, 1e-30)) for seen, chance in cells)
    return np.where(both > p * q, np.maximum(nats, 0), 0.0)
