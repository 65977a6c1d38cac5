"""Chains that walk under a function of their energy, for flat-histogram sampling."""

import numpy as np

from rp_torch.kernels.block import Workspace, flip, gap, new_workspace, start_block
from rp_torch.kernels.chains import Blocks, LaneChains
from rp_torch.kernels.lanes import LANES, Vector, load, store, where, where_set
from rp_torch.kernels.random import exp, uniform
from rp_torch.kernels.runtime import in_parallel, inline, kernel


def walk(
    chains: LaneChains, readout: np.ndarray, knots: np.ndarray, bias: np.ndarray, n_sweeps: int
) -> None:
    """Gibbs sweeps under the weights exp(−b(energy)).

    b interpolates `bias` between evenly spaced `knots`; it has slope 1 below them and 0 above.
    """
    costs, width = chains.form.costs(readout), knots[1] - knots[0]
    heights = ((chains.energy(readout) - knots[0]) / width).astype(np.float32).reshape(-1, LANES)
    table = np.append(bias, bias[-1]).astype(np.float32)

    def work(part: slice) -> None:
        workspace = new_workspace(chains.form.wiring, costs)
        _walk(workspace, chains[part], heights[part], table, width, n_sweeps)

    in_parallel(work, len(heights))


@inline
def _bias(heights: Vector, table: np.ndarray, width: float, buffer: np.ndarray) -> Vector:
    store(buffer, 0, heights)
    for lane in range(LANES):
        height = min(max(buffer[lane], np.float32(0)), np.float32(len(table) - 2))
        knot = np.uint32(height)
        buffer[lane] = table[knot] + (height - np.float32(knot)) * (table[knot + 1] - table[knot])
    return load(buffer, 0) + where(heights < 0.0, heights * width, 0.0)


@kernel
def _walk(
    work: Workspace,
    chains: Blocks,
    heights: np.ndarray,
    table: np.ndarray,
    width: float,
    n_sweeps: int,
) -> None:
    states, potentials, streams = chains
    for block in range(len(states)):
        state, potential = states[block], potentials[block]
        start_block(work, state)
        height = load(heights, block)
        bias = _bias(height, table, width, work.buffer)
        for _ in range(n_sweeps):
            for neuron in range(len(state)):
                rise = gap(work, state, potential, neuron) * (1 / width)
                new_height = where_set(state[neuron], height - rise, height + rise)
                new_bias = _bias(new_height, table, width, work.buffer)
                flips = uniform(streams[block]) * (exp(new_bias - bias) + 1.0) < 1.0
                flip(work, state, potential, neuron, flips)
                height = where_set(flips, new_height, height)
                bias = where_set(flips, new_bias, bias)
