"""Energies, gradients and Markov chains for a sum of sigmoid units, 64 patterns at a time.

Potentials are floating-point numbers, so they are never kept: every call sums them anew from the
states, and sampling does so again every few sweeps.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from rp_torch.kernels.chains import Moves, accept
from rp_torch.kernels.lanes import LANES, Vector, aligned, full, load, store, total, where_set
from rp_torch.kernels.random import exp
from rp_torch.kernels.runtime import in_parallel, inline, kernel

_REFRESH = 16  # sweeps


class Units(NamedTuple):
    """energy(x) = Σ_i readout_i · sigmoid(rest_i + Σ_k weight_ik · x[inputs_ik]), in `float32`."""

    inputs: np.ndarray  # [units, indegree]
    weight: np.ndarray  # [units, indegree]
    readout: np.ndarray  # [units]
    rest: np.ndarray  # [units]


class Fanout(NamedTuple):
    """Neuron j feeds `unit[k]` through its input `slot[k]`, for k from `starts[j]` to the next."""

    starts: np.ndarray
    unit: np.ndarray
    slot: np.ndarray


def fanout(inputs: np.ndarray, n_neurons: int) -> Fanout:
    unit, slot = np.divmod(np.argsort(inputs, axis=None, kind="stable"), inputs.shape[1])
    starts = np.r_[0, np.bincount(inputs.ravel(), minlength=n_neurons).cumsum()]
    return Fanout(*(values.astype(np.uint32) for values in (starts, unit, slot)))


def energy(units: Units, states: np.ndarray) -> np.ndarray:
    """Energies `float64 [64 * blocks]` of packed patterns `[blocks, neurons]`."""
    out = np.empty((len(states), LANES), np.float32)
    resting = np.empty((len(units.rest), LANES), np.float32)
    _resting(units, resting)  # subtracting these rates keeps the float32 sums small and precise
    in_parallel(lambda part: _energy(units, resting, states[part], out[part]), len(states))
    silence = units.readout.astype(float) @ expit(units.rest.astype(float))
    return out.ravel().astype(float) + silence


def gradient(units: Units, states: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """The gradient of Σ mass · energy, `[units, indegree + 1]`: the weights, then the readout."""
    width = units.inputs.shape[1] + 1
    out = np.zeros((len(units.readout), width))

    def work(part: slice) -> None:
        _gradient(units, part.start, states, mass, aligned((width, LANES), np.float32), out[part])

    in_parallel(work, len(out))
    return out


def sweep(
    units: Units,
    wires: Fanout,
    states: np.ndarray,
    streams: np.ndarray,
    moves: Moves,
    rows: np.ndarray,
) -> None:
    """Move packed `states` in place. `rows` are the chains' own logits, from `lane_logits`.

    The readout of `units` must already hold the factor `moves.beta`.
    """
    plan = (-moves.logits).astype(np.float32), moves.free, moves.n_sweeps, moves.metropolis

    def work(part: slice) -> None:
        scratch = aligned((3, len(units.readout), LANES), np.float32)
        _sweep(units, wires, states[part], streams[part], rows[part], *plan, *scratch)

    in_parallel(work, len(states))


@inline
def _sigmoid(u: Vector) -> Vector:
    return full(np.float32(1)) / (exp(u * -1.0) + 1.0)


@inline
def _potential(units: Units, unit: int, state: np.ndarray) -> Vector:
    u = full(units.rest[unit])
    for slot in range(units.inputs.shape[1]):
        u = where_set(state[units.inputs[unit, slot]], u + units.weight[unit, slot], u)
    return u


@kernel
def _resting(units: Units, rates: np.ndarray) -> None:
    for unit in range(len(rates)):
        store(rates, unit, _sigmoid(full(units.rest[unit])))


@kernel
def _energy(units: Units, resting: np.ndarray, states: np.ndarray, out: np.ndarray) -> None:
    for block in range(len(states)):
        sums = full(np.float32(0))
        for unit in range(len(units.readout)):
            rate = _sigmoid(_potential(units, unit, states[block]))
            sums += (rate - resting[unit, 0]) * units.readout[unit]
        store(out, block, sums)


@kernel
def _gradient(
    units: Units,
    first_unit: int,
    states: np.ndarray,
    mass: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    indegree = units.inputs.shape[1]
    for first in range(0, len(states), 32):  # 32 blocks stay in the cache
        for row in range(len(out)):
            unit = first_unit + row
            for block in range(first, min(first + 32, len(states))):
                rate = _sigmoid(_potential(units, unit, states[block]))
                weighted = rate * load(mass, block)
                slope = (weighted - weighted * rate) * units.readout[unit]
                for slot in range(indegree):
                    on = states[block, units.inputs[unit, slot]]
                    store(sums, slot, load(sums, slot) + where_set(on, slope, 0.0))
                store(sums, indegree, load(sums, indegree) + weighted)
            for slot in range(indegree + 1):
                out[row, slot] += total(load(sums, slot))
                store(sums, slot, full(np.float32(0)))


@kernel
def _sweep(
    units: Units,
    wires: Fanout,
    states: np.ndarray,
    streams: np.ndarray,
    rows: np.ndarray,
    field: np.ndarray,
    free: np.ndarray,
    n_sweeps: int,
    metropolis: bool,
    potential: np.ndarray,
    rate: np.ndarray,
    proposed: np.ndarray,
) -> None:
    for block in range(len(states)):
        state, stream = states[block], streams[block]
        for count in range(n_sweeps):
            if count % _REFRESH == 0:
                for i in range(len(potential)):
                    store(potential, i, _potential(units, i, state))
                    store(rate, i, _sigmoid(load(potential, i)))
            for neuron in free:
                first, last = wires.starts[neuron], wires.starts[neuron + 1]
                sign = where_set(state[neuron], full(np.float32(-1)), 1.0)
                cost = sign * field[neuron]
                if len(rows):
                    cost = cost - sign * load(rows[block], neuron)
                for k in range(first, last):
                    unit = wires.unit[k]
                    new = _sigmoid(load(potential, unit) + sign * units.weight[unit, wires.slot[k]])
                    store(proposed, k - first, new)
                    cost += (new - load(rate, unit)) * units.readout[unit]
                flips = accept(cost, stream, metropolis)
                if flips:
                    state[neuron] ^= flips
                    for k in range(first, last):
                        unit = wires.unit[k]
                        shift = where_set(flips, sign * units.weight[unit, wires.slot[k]], 0.0)
                        store(potential, unit, load(potential, unit) + shift)
                        new = load(proposed, k - first)
                        store(rate, unit, where_set(flips, new, load(rate, unit)))
