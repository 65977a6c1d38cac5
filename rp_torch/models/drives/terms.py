"""A block of weights in which a drive's logits are linear, as an optimizer sees it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import nn

Solve = Callable[[np.ndarray], np.ndarray]


class Curvature(NamedTuple):
    """Sums over bins of each neuron's variance v = p (1 − p), times a term's features f."""

    total: np.ndarray  # Σ v, [neurons]
    first: np.ndarray  # Σ v f, [features, neurons]
    second: np.ndarray  # whatever `Term.products` adds up, [..., neurons]


class Term:
    """logits += features(rows) @ weights, with the penalty strength · wᵀΩw / 2 on each neuron's w.

    The features are never formed. Arrays are float32, and their last axis runs over `neurons`,
    the indices of the neurons that are being fitted. Rows are slices of the training raster.

    Attributes:
        name: what a fit's report calls it.
        parameter: the weights, `[..., neurons]`.
        size: the number of features.
        strength: of the penalty, from which a search for the best one starts.
        is_pooled: whether the neurons' weights are drawn toward their mean, with a strength that
            their scatter gives. Otherwise they are drawn toward 0, and the strength is searched.
    """

    name: str
    strength: float
    is_pooled = False

    def __init__(self, parameter: nn.Parameter) -> None:
        self.parameter, self.size = parameter, parameter.shape[:-1].numel()

    def encode(self, weights: np.ndarray) -> np.ndarray:
        """Weights `[features, neurons]` in the form that `add` takes and `collect` fills."""
        return np.ascontiguousarray(weights)

    def decode(self, sums: np.ndarray) -> np.ndarray:
        """The transpose of `encode`."""
        return sums

    def add(self, encoded: np.ndarray, rows: slice, neurons: np.ndarray, out: np.ndarray) -> None:
        """out `[rows, neurons]` += features @ weights."""
        raise NotImplementedError

    def collect(
        self, values: np.ndarray, rows: slice, neurons: np.ndarray, out: np.ndarray
    ) -> None:
        """out += featuresᵀ @ values, for values `[rows, neurons]`."""
        raise NotImplementedError

    def products(self, variances: np.ndarray, rows: slice, neurons: np.ndarray) -> np.ndarray:
        """Further sums over these rows that `preconditioner` needs, `[..., neurons]`."""
        return np.zeros((0, len(neurons)))

    def penalty(self, weights: np.ndarray) -> np.ndarray:
        """Ω @ weights."""
        return weights

    def preconditioner(self, curvature: Curvature, strength: np.ndarray) -> Solve:
        """Roughly the inverse of each neuron's penalized Hessian, for centred features.

        `strength` is `[features, 1]`, and the same throughout unless the term is pooled.
        """
        raise NotImplementedError


class AtRows(Term):
    """A term of a longer recording, of which only the rising rows `places` are fitted."""

    def __init__(self, term: Term, places: np.ndarray) -> None:
        super().__init__(term.parameter)
        self.term, self.places = term, places
        self.name, self.strength, self.is_pooled = term.name, term.strength, term.is_pooled

    def encode(self, weights: np.ndarray) -> np.ndarray:
        return self.term.encode(weights)

    def decode(self, sums: np.ndarray) -> np.ndarray:
        return self.term.decode(sums)

    def add(self, encoded: np.ndarray, rows: slice, neurons: np.ndarray, out: np.ndarray) -> None:
        spread, span = self._spread(out, rows)
        self.term.add(encoded, span, neurons, spread)
        out[:] = spread[self.places[rows] - span.start]

    def collect(
        self, values: np.ndarray, rows: slice, neurons: np.ndarray, out: np.ndarray
    ) -> None:
        self.term.collect(*self._spread(values, rows), neurons, out)

    def products(self, variances: np.ndarray, rows: slice, neurons: np.ndarray) -> np.ndarray:
        return self.term.products(*self._spread(variances, rows), neurons)

    def penalty(self, weights: np.ndarray) -> np.ndarray:
        return self.term.penalty(weights)

    def preconditioner(self, curvature: Curvature, strength: np.ndarray) -> Solve:
        return self.term.preconditioner(curvature, strength)

    def _spread(self, values: np.ndarray, rows: slice) -> tuple[np.ndarray, slice]:
        """`values` with zeros in the rows between theirs, and the span of all those rows."""
        places = self.places[rows]
        span = slice(int(places[0]), int(places[-1]) + 1) if len(places) else rows
        spread = np.zeros((span.stop - span.start, *values.shape[1:]), values.dtype)
        spread[places - span.start] = values
        return spread, span
