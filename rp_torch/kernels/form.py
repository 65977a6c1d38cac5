"""The compiled form in which rates, synchrony, pairs and threshold units are all expressed.

A form's *terms* are 0/1 functions of a pattern, of four kinds and in this order:

    rates   x_j                      n
    counts  [Σ x = k]                n + 1
    units   [Σ_j a_ij x_j > θ_i]     any number
    pairs   x_i x_j for i < j        n (n − 1) / 2, or none

A feature is a signed sum of terms: nearly always a single one, while a parity alternates over the
units [Σ x ≥ 1], [Σ x ≥ 2], …. Rates and pairs are units too, but have faster paths of their own.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from rp_torch.kernels import bits
from rp_torch.kernels.block import Costs, fill_potential, read_terms
from rp_torch.kernels.lanes import LANES, aligned
from rp_torch.kernels.runtime import in_parallel, kernel
from rp_torch.kernels.wiring import Wiring, wire

_WORDS = 2**17  # the terms of this many words (1 MB) are held at once by a thread


class Form:
    """Features as sums of terms, `mixing [features, terms]`. The units are `units @ x > theta`."""

    def __init__(
        self, units: sparse.csr_array, theta: np.ndarray, mixing: sparse.csr_array
    ) -> None:
        self.units, self.theta, self.mixing = units, theta, mixing
        self.n_units, self.n_neurons = units.shape
        self.n_features, self.n_terms = mixing.shape
        self._first_unit = 2 * self.n_neurons + 1
        self._first_pair = self._first_unit + self.n_units
        self._unmixing = mixing.T.tocsr()

    @classmethod
    def of_units(
        cls, units: sparse.csr_array, theta: np.ndarray, mixing: sparse.csr_array | None = None
    ) -> "Form":
        """A feature for each unit, or for each row of `mixing [features, units]`."""
        mixing = sparse.eye_array(len(theta)) if mixing is None else mixing
        before = sparse.csr_array((mixing.shape[0], 2 * units.shape[1] + 1))
        return cls(units, theta, sparse.hstack([before, mixing], format="csr"))

    @classmethod
    def of_terms(cls, n: int, kind: str) -> "Form":
        """A feature for each of the `"rates"`, `"synchrony"` counts or `"pairs"` of `n` neurons."""
        start, size = {
            "rates": (0, n),
            "synchrony": (n, n + 1),
            "pairs": (2 * n + 1, n * (n - 1) // 2),
        }[kind]
        arrays = np.ones(size), np.arange(start, start + size), np.arange(size + 1)
        mixing = sparse.csr_array(arrays, (size, max(2 * n + 1, start + size)))
        return cls(sparse.csr_array((0, n)), np.zeros(0), mixing)

    @classmethod
    def concatenate(cls, forms: Sequence["Form"]) -> "Form":
        """All the forms' features, in order. They share rates, counts and pairs."""
        n_units = sum(form.n_units for form in forms)
        n_terms = n_units + max(form.n_terms - form.n_units for form in forms)
        rows, before = [], 0
        for form in forms:
            terms = form.mixing.indices.astype(np.int64)
            _, first_unit, first_pair, _ = np.cumsum(form.sizes)
            shift = np.select(
                [terms >= first_pair, terms >= first_unit], [n_units - form.n_units, before]
            )
            arrays = form.mixing.data, terms + shift, form.mixing.indptr
            rows.append(sparse.csr_array(arrays, (form.n_features, n_terms)))
            before += form.n_units
        units = sparse.vstack([form.units for form in forms], format="csr")
        theta = np.concatenate([form.theta for form in forms])
        return cls(units, theta, sparse.vstack(rows, format="csr"))

    def __add__(self, other: "Form") -> "Form":
        if other.n_neurons != self.n_neurons:
            raise ValueError(
                f"Expected forms of the same neurons, got {self.n_neurons} and {other.n_neurons}."
            )
        return Form.concatenate([self, other])

    @property
    def has_counts(self) -> bool:
        terms = self.mixing.indices
        return bool(((terms >= self.n_neurons) & (terms < self._first_unit)).any())

    @property
    def sizes(self) -> list[int]:
        """How many terms there are of each kind."""
        n = self.n_neurons
        return [n, n + 1, self.n_units, self.n_terms - self._first_pair]

    @property
    def has_pairs(self) -> bool:
        return self.n_terms > self._first_pair

    @cached_property
    def wiring(self) -> Wiring:
        return wire(self.units, self.theta, self.has_counts, self.has_pairs)

    @cached_property
    def _upper(self) -> np.ndarray:
        return np.triu(np.ones((self.n_neurons, self.n_neurons), bool), 1)

    @cached_property
    def _signed_targets(self) -> np.ndarray:
        """For each synapse, its place in the units' weights followed by their negatives."""
        return self.wiring.target.astype(np.intp) + self.n_units * (self.wiring.weight < 0)

    def term_weights(self, readout: np.ndarray) -> np.ndarray:
        """The energy that each term adds, `[terms]`."""
        return self._unmixing @ readout

    def costs(self, readout: np.ndarray) -> Costs:
        weights = self.term_weights(readout).astype(np.float32)
        rates, counts, units, pairs = np.split(weights, np.cumsum(self.sizes[:-1]))
        pair = np.zeros((0, 0), np.float32)
        if self.has_pairs:
            upper = np.zeros(self._upper.shape, np.float32)
            upper[self._upper] = pairs
            pair = bits.padded(upper + upper.T)
        return Costs(rates, np.diff(counts), self.by_synapse(units), pair)

    def by_synapse(self, units: np.ndarray) -> np.ndarray:
        """The energy that a spike adds through each synapse, if it switches that synapse's unit."""
        return np.concatenate([units, -units]).take(self._signed_targets)

    def _terms(self, states: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """The terms of packed patterns, a few blocks at a time, in one reused buffer."""
        step = max(1, min(len(states), _WORDS // self.n_terms))
        potential = aligned((self.n_units, LANES), self.wiring.rest.dtype)
        buffer = np.empty((step, self.n_terms), np.uint64)
        for start in range(0, len(states), step):
            some = states[start : start + step]
            _evaluate(self.wiring, some, potential, buffer)
            yield slice(start, start + len(some)), buffer[: len(some)]

    def energy(self, states: np.ndarray, readout: np.ndarray) -> np.ndarray:
        """Energies `float64 [64 * blocks]` of packed patterns `[blocks, neurons]`."""
        weights, out = self.term_weights(readout), np.empty((len(states), LANES))

        def work(part: slice) -> None:
            for rows, terms in self._terms(states[part]):
                bits.weigh(terms, weights, out[part][rows])

        in_parallel(work, len(states))
        return out.ravel()

    def features(self, states: np.ndarray) -> np.ndarray:
        """Packed features `[blocks, features]` of packed patterns."""
        out = np.empty((len(states), self.n_features), np.uint64)
        single = self.mixing.nnz == self.n_features

        def work(part: slice) -> None:
            for rows, terms in self._terms(states[part]):
                chosen = terms.take(self.mixing.indices, axis=1)
                if not single:  # a signed sum that is 0 or 1 equals the XOR of its terms
                    chosen = np.bitwise_xor.reduceat(chosen, self.mixing.indptr[:-1], axis=1)
                out[part][rows] = chosen

        in_parallel(work, len(states))
        return out


@kernel
def _evaluate(wiring: Wiring, states: np.ndarray, potential: np.ndarray, terms: np.ndarray) -> None:
    for block in range(len(states)):
        fill_potential(wiring, states[block], potential)
        read_terms(wiring, states[block], potential, terms[block])
