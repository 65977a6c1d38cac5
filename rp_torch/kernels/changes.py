"""Which features differ between 64 patterns and their echoes.

A *change* is 2 · feature + h(x): it names the feature, and says which of the two has it on.
"""

from typing import NamedTuple

import numpy as np

from rp_torch.kernels.block import fill_potential
from rp_torch.kernels.form import Form
from rp_torch.kernels.lanes import LANES, aligned, pop_lane
from rp_torch.kernels.runtime import inline
from rp_torch.kernels.wiring import Wiring


class Lists(NamedTuple):
    """A list for each lane: `items[lane, : sizes[lane]]`."""

    items: np.ndarray
    sizes: np.ndarray


def new_lists(longest: int) -> Lists:
    # Only the start of a row is usually touched. With an odd number of cache lines in a row, those
    # starts do not compete for one set of the cache.
    width = 16 * (longest // 16 + 1 | 1)
    return Lists(np.empty((LANES, width), np.uint32), np.empty(LANES, np.uint32))


class Tracer(NamedTuple):
    """Tables and buffers to find the features that flips change, if each is a single term."""

    wiring: Wiring
    feature_of: np.ndarray  # int32 [terms], −1 for a term that is no feature
    potential: np.ndarray  # [units, 64]
    shift: np.ndarray  # [units]: what the flips add to a potential; zero between patterns
    flipped: Lists  # 2 · neuron + x, of the neurons that are flipped
    steady: Lists  # and of those that are on in both


def new_tracer(form: Form) -> Tracer | None:
    """None if a feature has several terms, as a parity does, or shares one with another."""
    terms = form.mixing.indices
    feature_of = np.full(form.n_terms, -1, np.int32)
    feature_of[terms] = np.arange(len(terms))
    if not np.count_nonzero(feature_of >= 0) == len(terms) == form.n_features:
        return None
    dtype, n = form.wiring.rest.dtype, form.n_neurons
    scratch = aligned((form.n_units, LANES), dtype), np.zeros(form.n_units, dtype)
    return Tracer(form.wiring, feature_of, *scratch, new_lists(n), new_lists(n))


@inline
def list_differences(first: np.ndarray, second: np.ndarray, out: Lists) -> None:
    """The changes between two blocks of packed features, found by looking at them all."""
    for lane in range(LANES):
        out.sizes[lane] = 0
    for column in range(len(first)):
        _append(out, column, first[column], first[column] ^ second[column])


@inline
def trace_flips(tracer: Tracer, patterns: np.ndarray, echoes: np.ndarray, out: Lists) -> None:
    """The changes between two blocks of packed patterns, found from the flipped neurons alone."""
    n, wiring, feature_of = len(patterns), tracer.wiring, tracer.feature_of
    fill_potential(wiring, patterns, tracer.potential)
    list_differences(patterns, echoes, tracer.flipped)
    for lane in range(LANES):
        tracer.steady.sizes[lane] = 0
    if wiring.has_counts or wiring.has_pairs:
        for neuron in range(n):
            _append(tracer.steady, neuron, patterns[neuron], patterns[neuron] & echoes[neuron])

    first_pair = 2 * n + 1 + len(wiring.rest)
    for lane in range(LANES):
        flipped = tracer.flipped.items[lane, : tracer.flipped.sizes[lane]]
        steady = tracer.steady.items[lane, : tracer.steady.sizes[lane]]
        row, n_lost = out.items[lane], 0
        size = _trace_units(tracer, flipped, lane, feature_of[2 * n + 1 :], row)
        for flip in flipped:
            size = _note(row, size, feature_of[flip >> 1], flip & 1)
            n_lost += flip & 1
        n_gained = len(flipped) - n_lost
        if wiring.has_counts and n_gained != n_lost:
            size = _note(row, size, feature_of[n + len(steady) + n_lost], 1)
            size = _note(row, size, feature_of[n + len(steady) + n_gained], 0)
        if wiring.has_pairs:
            size = _trace_pairs(n, flipped, steady, feature_of[first_pair:], row, size)
        out.sizes[lane] = size


@inline
def _trace_units(
    tracer: Tracer, flipped: np.ndarray, lane: int, feature_of: np.ndarray, row: np.ndarray
) -> int:
    wiring, shift, size = tracer.wiring, tracer.shift, 0
    for flip in flipped[1:]:  # the first flip's weights are added in the loop below
        neuron, sign = flip >> 1, 1 - 2 * (flip & 1)
        for k in range(wiring.starts[neuron], wiring.starts[neuron + 1]):
            shift[wiring.target[k]] += sign * wiring.weight[k]
    for index, flip in enumerate(flipped):
        neuron, sign = flip >> 1, (1 - 2 * (flip & 1)) * (index == 0)
        for k in range(wiring.starts[neuron], wiring.starts[neuron + 1]):
            unit = wiring.target[k]
            before = tracer.potential[unit, np.uint64(lane)]
            after = before + shift[unit] + sign * wiring.weight[k]
            shift[unit] = 0  # so that a unit that reads two flipped neurons is listed once
            # Always writing, and then keeping it or not, avoids a branch that cannot be predicted.
            row[np.uint64(size)] = 2 * feature_of[unit] + (before >= 0)
            size += (before ^ after) < 0
    return size


@inline
def _trace_pairs(
    n: int,
    flipped: np.ndarray,
    steady: np.ndarray,
    feature_of: np.ndarray,
    row: np.ndarray,
    size: int,
) -> int:
    """A pair changes if one neuron flips and the other is on in both, or flips the same way."""
    for index, flip in enumerate(flipped):
        for other in steady:
            size = _note(row, size, feature_of[_pair(n, flip >> 1, other >> 1)], flip & 1)
        for other in flipped[:index]:
            if other & 1 == flip & 1:
                size = _note(row, size, feature_of[_pair(n, flip >> 1, other >> 1)], flip & 1)
    return size


@inline
def _pair(n: int, one: int, other: int) -> int:
    i, j = min(one, other), max(one, other)
    return i * (2 * n - i - 1) // 2 + j - i - 1


@inline
def _note(row: np.ndarray, size: int, feature: int, on: int) -> int:
    row[size] = 2 * feature + on
    return size + (feature >= 0)


@inline
def _append(out: Lists, column: int, on: np.uint64, lanes: np.uint64) -> None:
    while lanes:
        lane, lanes = pop_lane(lanes)
        out.items[lane, out.sizes[lane]] = np.uint64(2 * column) | (on >> lane) & np.uint64(1)
        out.sizes[lane] += 1
