"""What the threshold units add to the cost of each neuron's spike, and the gradient of that."""

import numpy as np

from rp_torch.kernels.block import add_unit_gap, deciding, fill_potential, flip_direction
from rp_torch.kernels.chains import lane_logits
from rp_torch.kernels.form import Form
from rp_torch.kernels.lanes import LANES, aligned, full, load, store, unzip, where
from rp_torch.kernels.runtime import in_parallel, kernel
from rp_torch.kernels.wiring import Wiring


def unit_costs(form: Form, states: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """`float32 [64 * blocks, neurons]`, for packed patterns and each unit's energy `[units]`."""
    synapse = form.by_synapse(energies.astype(np.float32))
    out = aligned((*states.shape, LANES), np.float32)

    def work(part: slice) -> None:
        potential = aligned((form.n_units, LANES), form.wiring.rest.dtype)
        _costs(form.wiring, synapse, states[part], potential, out[part])

    in_parallel(work, len(states))
    return out.transpose(0, 2, 1).reshape(-1, form.n_neurons)


def unit_costs_gradient(form: Form, states: np.ndarray, upstream: np.ndarray) -> np.ndarray:
    """The gradient of Σ upstream · `unit_costs` in the units' energies, `[units]`."""
    potential = aligned((form.n_units, LANES), form.wiring.rest.dtype)
    sums = aligned((form.n_units, LANES), np.float32)
    _gradient(form.wiring, states, potential, lane_logits(upstream), sums)
    return sums.sum(1, dtype=float)


@kernel
def _costs(
    wiring: Wiring, synapse: np.ndarray, states: np.ndarray, potential: np.ndarray, out: np.ndarray
) -> None:
    for block in range(len(states)):
        fill_potential(wiring, states[block], potential)
        for neuron in range(states.shape[1]):
            on, zero = states[block, neuron], full(np.float32(0))
            store(out[block], neuron, add_unit_gap(wiring, synapse, on, potential, neuron, zero))


@kernel
def _gradient(
    wiring: Wiring,
    states: np.ndarray,
    potential: np.ndarray,
    upstream: np.ndarray,
    sums: np.ndarray,
) -> None:
    for block in range(len(states)):
        fill_potential(wiring, states[block], potential)
        for neuron in range(states.shape[1]):
            direction = flip_direction(wiring, ~states[block, neuron], states[block, neuron])
            slope = unzip(load(upstream[block], neuron))
            for k in range(wiring.starts[neuron], wiring.starts[neuron + 1]):
                sign = 1.0 if wiring.weight[k] > 0 else -1.0
                added = where(deciding(wiring, potential, k, direction), slope * sign, 0.0)
                store(sums, wiring.target[k], load(sums, wiring.target[k]) + added)
