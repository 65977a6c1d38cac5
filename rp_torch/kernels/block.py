"""What can be done to one block of 64 chains: the pieces from which the kernels are built.

A block's `state` is `uint64 [neurons]`, a mask of the chains in which each neuron is on. Its
`potential` is `[units, 64]` and is carried along with the state.
"""

from typing import NamedTuple

import numpy as np

from rp_torch.kernels import lanes
from rp_torch.kernels.lanes import LANES, Mask, Vector, aligned, full, load, store, where, where_set
from rp_torch.kernels.runtime import inline
from rp_torch.kernels.wiring import Wiring


class Costs(NamedTuple):
    """A readout as the energy that each kind of term adds when a neuron turns on, in `float32`."""

    rate: np.ndarray  # [neurons]
    synchrony: np.ndarray  # [neurons]: from k other neurons on, to k + 1
    synapse: np.ndarray  # [synapses]: added when the spike switches the synapse's unit
    pair: np.ndarray  # [neurons, neurons padded to 64], or empty


class Workspace(NamedTuple):
    """The energy that one thread samples from, and what it keeps about its current block."""

    wiring: Wiring
    costs: Costs
    spikes: np.ndarray  # int32 [64]: neurons on
    field: np.ndarray  # float32 [64, padded neurons]: Σ_k pair[j, k] x_k
    buffer: np.ndarray  # float32 [64], to gather a value for each lane


def new_workspace(wiring: Wiring, costs: Costs) -> Workspace:
    spikes, buffer = aligned((LANES,), np.int32), aligned((LANES,), np.float32)
    field = aligned((LANES, costs.pair.shape[1]), np.float32)
    return Workspace(wiring, costs, spikes, field, buffer)


@inline
def flip_direction(wiring: Wiring, up: Mask, down: Mask) -> Vector:
    """+1 in the chains of the mask `up`, −1 in those of `down`, and 0 elsewhere."""
    one = full(wiring.weight.dtype.type(1))
    return where_set(up, one, 0) - where_set(down, one, 0)


@inline
def _shift(wiring: Wiring, potential: np.ndarray, neuron: int, up: Mask, down: Mask) -> None:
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
def spike_count(state: np.ndarray) -> Vector:
    count = full(np.int32(0))
    for neuron in range(len(state)):
        count = where_set(state[neuron], count + 1, count)
    return count


@inline
def _shift_field(work: Workspace, neuron: int, chains: Mask, sign: float) -> None:
    width = work.costs.pair.shape[1] // LANES
    while chains:
        lane, chains = lanes.pop_lane(chains)
        for k in range(width):
            at = np.int64(lane) * width + k
            row = load(work.costs.pair, neuron * width + k)
            store(work.field, at, load(work.field, at) + row * sign)


@inline
def start_block(work: Workspace, state: np.ndarray) -> None:
    """Compute the spike counts and the pairwise fields of a block from its state."""
    store(work.spikes, 0, spike_count(state))
    if work.wiring.has_pairs:
        for row in range(work.field.size // LANES):
            store(work.field, row, full(np.float32(0)))
        for neuron in range(len(state)):
            _shift_field(work, neuron, state[neuron], 1.0)


@inline
def gap(work: Workspace, state: np.ndarray, potential: np.ndarray, neuron: int) -> Vector:
    """The energy with `neuron` on less the energy with it off, in each chain."""
    wiring, costs, on = work.wiring, work.costs, state[neuron]
    cost = full(costs.rate[neuron])
    if wiring.has_counts:
        for lane in range(LANES):
            others = np.uint32(work.spikes[lane] - np.int32((on >> np.uint64(lane)) & np.uint64(1)))
            work.buffer[lane] = costs.synchrony[others]
        cost += load(work.buffer, 0)
    if wiring.has_pairs:
        for lane in range(LANES):
            work.buffer[lane] = work.field[lane, np.uint32(neuron)]
        cost += load(work.buffer, 0)
    return add_unit_gap(wiring, costs.synapse, on, potential, neuron, cost)


@inline
def deciding(wiring: Wiring, potential: np.ndarray, synapse: int, direction: Vector) -> Mask:
    """The unzipped mask of chains in which a flip would change the sign of a synapse's unit."""
    lanes.prefetch(potential, wiring.ahead[synapse])
    now = load(potential, wiring.target[synapse])
    return lanes.unzipped_signs(now ^ (now + direction * wiring.weight[synapse]))


@inline
def add_unit_gap(
    wiring: Wiring, synapse: np.ndarray, on: Mask, potential: np.ndarray, neuron: int, cost: Vector
) -> Vector:
    """`cost` plus the units' share of `gap`."""
    direction = flip_direction(wiring, ~on, on)
    cost = lanes.unzip(cost)
    for k in range(wiring.starts[neuron], wiring.starts[neuron + 1]):
        cost = where(deciding(wiring, potential, k, direction), cost + synapse[k], cost)
    return lanes.rezip(cost)


@inline
def flip(
    work: Workspace, state: np.ndarray, potential: np.ndarray, neuron: int, chains: Mask
) -> None:
    """Flip `neuron` in the chains of a mask."""
    wiring = work.wiring
    up, down = chains & ~state[neuron], chains & state[neuron]
    state[neuron] ^= chains
    _shift(wiring, potential, neuron, up, down)
    if wiring.has_counts:
        count = load(work.spikes, 0)
        store(work.spikes, 0, where_set(up, count + 1, where_set(down, count - 1, count)))
    if wiring.has_pairs:
        _shift_field(work, neuron, up, 1.0)
        _shift_field(work, neuron, down, -1.0)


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
