"""A form on a single pattern, for which a block of 64 would do 64 times the work."""

import numpy as np

from rp_torch.kernels.form import Form
from rp_torch.kernels.runtime import inline, kernel
from rp_torch.kernels.wiring import Wiring


class Single:
    """The energy and the features of a pattern `uint8 [neurons]`, in buffers that are reused."""

    def __init__(self, form: Form) -> None:
        self.form, mixing = form, form.mixing.tocoo()
        terms = np.zeros(form.n_terms, np.uint8)
        self._tables = form.wiring, np.empty_like(form.wiring.rest), terms
        self._entries = mixing.row.astype(np.uint32), mixing.col.astype(np.uint32)

    def energy(self, x: np.ndarray, term_weights: np.ndarray) -> float:
        return _energy(*self._tables, x, term_weights)

    def features(self, x: np.ndarray) -> np.ndarray:
        """As a packed block that holds this pattern alone, `uint64 [1, features]`."""
        out = np.zeros((1, self.form.n_features), np.uint64)
        _features(*self._tables, x, *self._entries, out)
        return out


@kernel
def _energy(
    wiring: Wiring, potential: np.ndarray, terms: np.ndarray, x: np.ndarray, weights: np.ndarray
) -> float:
    _fill_terms(wiring, potential, terms, x)
    a = b = c = d = 0.0  # four sums, so that no addition waits for the one before it
    whole = len(terms) // 4 * 4
    for k in range(0, whole, 4):
        a += weights[np.uint64(k)] * terms[np.uint64(k)]
        b += weights[np.uint64(k + 1)] * terms[np.uint64(k + 1)]
        c += weights[np.uint64(k + 2)] * terms[np.uint64(k + 2)]
        d += weights[np.uint64(k + 3)] * terms[np.uint64(k + 3)]
    for k in range(whole, len(terms)):
        a += weights[k] * terms[k]
    return a + b + c + d


@kernel
def _features(
    wiring: Wiring,
    potential: np.ndarray,
    terms: np.ndarray,
    x: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    out: np.ndarray,
) -> None:
    _fill_terms(wiring, potential, terms, x)
    for k in range(len(rows)):  # a signed sum that is 0 or 1 equals the XOR of its terms
        out[0, rows[k]] ^= terms[columns[k]]


@inline
def _fill_terms(wiring: Wiring, potential: np.ndarray, terms: np.ndarray, x: np.ndarray) -> None:
    """The terms in the order of `Form`. Only the synapses of active neurons are visited."""
    n, n_spikes = len(x), 0
    for unit in range(len(potential)):
        potential[unit] = wiring.rest[unit]
    for neuron in range(n):
        terms[neuron] = x[neuron]
        if x[neuron]:
            n_spikes += 1
            for k in range(wiring.starts[neuron], wiring.starts[neuron + 1]):
                potential[wiring.target[k]] += wiring.weight[k]
    for count in range(n + 1):
        terms[n + count] = count == n_spikes
    units, pairs = terms[2 * n + 1 :], terms[2 * n + 1 + len(potential) :]
    for unit in range(len(potential)):
        units[unit] = potential[unit] >= 0
    for i in range(n if wiring.has_pairs else 0):
        first, later = x[i], x[i + 1 :]
        for j in range(len(later)):
            pairs[j] = first & later[j]
        pairs = pairs[len(later) :]
