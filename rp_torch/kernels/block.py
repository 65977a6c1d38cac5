"""What can be done to one block of 64 chains: the pieces from which the kernels are built.

A block's `state` is `uint64 [neurons]`, a mask of the chains in which each neuron is on. Its
`potential` is `[units, 64]` and is carried along with the state.
"""

from typing import Any, NamedTuple

import numpy as np

from rp_torch.kernels.lanes import (
    LANES,
    aligned,
    full,
    load,
    pop_lane,
    prefetch,
    rezip,
    store,
    unzip,
    unzipped_signs,
    where,
    where_set,
)
from rp_torch.kernels.runtime import inline
from rp_torch.kernels.wiring import Wiring


class Costs(NamedTuple):
    """A readout, arranged by what it costs to turn a neuron on. All `float32`."""

    rate: np.ndarray  # [neurons]
    synchrony: np.ndarray  # [neurons]: from k other neurons on, to k + 1
    synapse: np.ndarray  # [synapses]: when the synapse decides whether its unit fires
    pair: np.ndarray  # [neurons, neurons padded to 64], or empty


class Scratch(NamedTuple):
    """What one thread keeps about the block that it is working on."""

    spikes: np.ndarray  # int32 [64]: neurons on
    field: np.ndarray  # float32 [64, padded neurons]: Σ_k pair[j, k] x_k
    lanes: np.ndarray  # float32 [64]


def new_scratch(costs: Costs) -> Scratch:
    return Scratch(
        aligned((LANES,), np.int32),
        aligned((LANES, costs.pair.shape[1]), np.float32),
        aligned((LANES,), np.float32),
    )


@inline
def flip_direction(wiring: Wiring, up: Any, down: Any) -> Any:
    """+1 in the chains of the mask `up`, −1 in those of `down`, and 0 elsewhere."""
    one = full(wiring.weight.dtype.type(1))
    return where_set(up, one, 0) - where_set(down, one, 0)


@inline
def _shift(wiring: Wiring, potential: np.ndarray, neuron: int, up: Any, down: Any) -> None:
    direction = flip_direction(wiring, up, down)
    for k in range(wiring.starts[neuron], wiring.starts[neuron + 1]):
        unit = wiring.target[k]
        store(potential, unit, load(potential, unit) + direction * wiring.weight[k])


@inline
def fill_potential(wiring: Wiring, state: np.ndarray, potential: np.ndarray) -> None:
    for unit in range(len(wiring.rest)):
        store(potential, unit, full(wiring.rest[unit]))
    for neuron in range(len(state)):
        if state[neuron]:
            _shift(wiring, potential, neuron, state[neuron], np.uint64(0))


@inline
def spike_count(state: np.ndarray) -> Any:
    count = full(np.int32(0))
    for neuron in range(len(state)):
        count = where_set(state[neuron], count + 1, count)
    return count


@inline
def _shift_field(costs: Costs, scratch: Scratch, neuron: int, chains: Any, sign: float) -> None:
    width = costs.pair.shape[1] // LANES
    while chains:
        lane, chains = pop_lane(chains)
        for k in range(width):
            at = np.int64(lane) * width + k
            row = load(costs.pair, neuron * width + k)
            store(scratch.field, at, load(scratch.field, at) + row * sign)


@inline
def fill_scratch(wiring: Wiring, costs: Costs, state: np.ndarray, scratch: Scratch) -> None:
    store(scratch.spikes, 0, spike_count(state))
    if wiring.has_pairs:
        for row in range(scratch.field.size // LANES):
            store(scratch.field, row, full(np.float32(0)))
        for neuron in range(len(state)):
            _shift_field(costs, scratch, neuron, state[neuron], 1.0)


@inline
def gap(
    wiring: Wiring,
    costs: Costs,
    state: np.ndarray,
    potential: np.ndarray,
    scratch: Scratch,
    neuron: int,
) -> Any:
    """The energy with `neuron` on less the energy with it off, in each chain."""
    on = state[neuron]
    cost = full(costs.rate[neuron])
    if wiring.has_counts:
        for lane in range(LANES):
            others = np.uint32(
                scratch.spikes[lane] - np.int32((on >> np.uint64(lane)) & np.uint64(1))
            )
            scratch.lanes[lane] = costs.synchrony[others]
        cost += load(scratch.lanes, 0)
    if wiring.has_pairs:
        for lane in range(LANES):
            scratch.lanes[lane] = scratch.field[lane, np.uint32(neuron)]
        cost += load(scratch.lanes, 0)
    return add_unit_gap(wiring, costs.synapse, on, potential, neuron, cost)


@inline
def deciding(wiring: Wiring, potential: np.ndarray, synapse: int, direction: Any) -> Any:
    """The unzipped mask of chains in which a flip would change the sign of a synapse's unit."""
    prefetch(potential, wiring.ahead[synapse])
    now = load(potential, wiring.target[synapse])
    return unzipped_signs(now ^ (now + direction * wiring.weight[synapse]))


@inline
def add_unit_gap(
    wiring: Wiring, synapse: np.ndarray, on: Any, potential: np.ndarray, neuron: int, cost: Any
) -> Any:
    """`cost` plus the units' share of `gap`."""
    direction = flip_direction(wiring, ~on, on)
    cost = unzip(cost)
    for k in range(wiring.starts[neuron], wiring.starts[neuron + 1]):
        cost = where(deciding(wiring, potential, k, direction), cost + synapse[k], cost)
    return rezip(cost)


@inline
def flip(
    wiring: Wiring,
    costs: Costs,
    state: np.ndarray,
    potential: np.ndarray,
    scratch: Scratch,
    neuron: int,
    chains: Any,
) -> None:
    """Flip `neuron` in the chains of a mask."""
    up, down = chains & ~state[neuron], chains & state[neuron]
    state[neuron] ^= chains
    _shift(wiring, potential, neuron, up, down)
    if wiring.has_counts:
        count = load(scratch.spikes, 0)
        store(scratch.spikes, 0, where_set(up, count + 1, where_set(down, count - 1, count)))
    if wiring.has_pairs:
        _shift_field(costs, scratch, neuron, up, 1.0)
        _shift_field(costs, scratch, neuron, down, -1.0)


@inline
def read_terms(wiring: Wiring, state: np.ndarray, potential: np.ndarray, terms: np.ndarray) -> None:
    """Each term's mask, in the order rates, counts, units, pairs (see `Form`)."""
    n = len(state)
    for neuron in range(n):
        terms[neuron] = state[neuron]
    count = spike_count(state)
    for k in range(n + 1):
        terms[n + k] = count == k
    at = 2 * n + 1
    for unit in range(len(wiring.rest)):
        terms[np.uint64(at + unit)] = load(potential, unit) >= 0
    at += len(wiring.rest)
    if wiring.has_pairs:
        for i in range(n):
            first, later, out = state[i], state[i + 1 :], terms[at:]
            for j in range(len(later)):
                out[j] = first & later[j]
            at += len(later)
