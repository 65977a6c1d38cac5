"""Drawing random projections."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

WEIGHTS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "normal": lambda rng, size: rng.normal(1.0, 1.0, size),
    "lognormal": lambda rng, size: rng.lognormal(0.0, 1.0, size),
    "uniform": lambda rng, size: rng.uniform(-0.2, 0.8, size),
    "binary": lambda rng, size: np.where(rng.random(size) < 0.8, 1.0, -1.0),
}

GRID = 2.0**-8
"""Weights are multiples of this, so that the kernels can hold potentials in 16 bits."""


def draw_weights(weights: str, size: int, rng: np.random.Generator) -> np.ndarray:
    """Non-zero weights from a named distribution, on the grid."""
    drawn = WEIGHTS[weights](rng, size)
    return np.copysign(np.maximum(np.trunc(np.abs(drawn) / GRID + 0.5), 1), drawn) * GRID


def draw_projections(
    n_neurons: int, theta: np.ndarray, indegree: float, weights: str, rng: np.random.Generator
) -> sparse.csr_array:
    """A projection for each threshold, with each input present with probability indegree / n.

    A projection that would fire for no pattern, or for all, is drawn again.
    """
    matrix = sparse.csr_array((len(theta), n_neurons))
    constant = np.arange(len(theta))
    for _ in range(1000):
        size = len(constant) * n_neurons
        where = rng.choice(size, rng.binomial(size, min(1.0, indegree / n_neurons)), replace=False)
        rows, values = constant[where // n_neurons], draw_weights(weights, len(where), rng)
        highest, lowest = (
            np.bincount(rows, f(values, 0), len(theta)) for f in (np.maximum, np.minimum)
        )
        varies = (highest > theta) & (lowest <= theta)
        keep = varies[rows]
        matrix += sparse.csr_array(
            (values[keep], (rows[keep], where[keep] % n_neurons)), matrix.shape
        )
        constant = constant[~varies[constant]]
        if not len(constant):
            return matrix
    raise ValueError(
        f"With indegree {indegree:g} and {weights} weights, a projection hardly ever crosses the "
        f"threshold {theta[constant[0]]:g}. Move the threshold towards 0 or raise the indegree."
    )


def unread_neurons(matrix: sparse.csr_array) -> np.ndarray:
    """The neurons that feed no projection. A model fires these half of the time."""
    return np.flatnonzero(np.bincount(matrix.indices, minlength=matrix.shape[1]) == 0)


def read_every_neuron(
    matrix: sparse.csr_array, theta: np.ndarray, weights: str, rng: np.random.Generator
) -> sparse.csr_array:
    """Give unread neurons a synapse each, on different projections while there are any.

    Its weight is, where the distribution allows, strong enough to fire the projection alone.
    """
    unread = rng.permutation(unread_neurons(matrix))[: len(theta)]
    rows = rng.choice(len(theta), len(unread), replace=False)
    values = draw_weights(weights, len(unread), rng)
    for _ in range(20):
        weak = values <= theta[rows]
        values[weak] = np.maximum(values[weak], draw_weights(weights, weak.sum(), rng))
    return matrix + sparse.csr_array((values, (rows, unread)), matrix.shape)
