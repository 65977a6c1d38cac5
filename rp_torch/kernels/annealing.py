"""Annealed chains that carry their energy along, so that a step costs no more than a sweep."""

from typing import Any

import numpy as np

from rp_torch.kernels.block import Costs, Scratch, fill_scratch, flip, gap, new_scratch
from rp_torch.kernels.chains import LaneChains, Moves, accept
from rp_torch.kernels.lanes import LANES, aligned, full, load, store, where_set
from rp_torch.kernels.runtime import in_parallel, kernel
from rp_torch.kernels.wiring import Wiring


def anneal(
    chains: LaneChains,
    readout: np.ndarray,
    moves: Moves,
    rows: np.ndarray,
    fields: np.ndarray,
    betas: np.ndarray,
) -> np.ndarray:
    """Sweep at each of `betas[1:]` under β · energy + (1 − β) · fields · x.

    Returns Σ Δβ · (the change so far in energy − fields · x) before each sweep, `[chains]`. It is
    summed in float32, so take a few dozen steps at a time.
    """
    costs = chains.form.costs(readout)
    costs = costs._replace(rate=(costs.rate - fields).astype(np.float32))
    path = (fields - moves.logits).astype(np.float32), betas, moves.free
    out = aligned((len(chains.states), LANES), np.float32)

    def work(part: slice) -> None:
        arrays = chains.states[part], chains.potentials[part], chains.streams[part], rows[part]
        _anneal(chains.form.wiring, costs, new_scratch(costs), *arrays, *path, out[part])

    in_parallel(work, len(out))
    return out.ravel()


@kernel
def _anneal(
    wiring: Wiring,
    costs: Costs,
    scratch: Scratch,
    states: np.ndarray,
    potentials: np.ndarray,
    streams: np.ndarray,
    rows: np.ndarray,
    base: np.ndarray,
    betas: np.ndarray,
    free: np.ndarray,
    out: np.ndarray,
) -> None:
    for block in range(len(states)):
        state, potential, stream = states[block], potentials[block], streams[block]
        fill_scratch(wiring, costs, state, scratch)
        change = full(np.float32(0))
        for step in range(1, len(betas)):
            store(out, block, load(out, block) + change * (betas[step] - betas[step - 1]))
            for neuron in free:
                rise: Any = gap(wiring, costs, state, potential, scratch, neuron)
                cost = rise * betas[step] + base[neuron]
                if len(rows):
                    cost = cost - load(rows[block], neuron)
                sign = where_set(state[neuron], full(np.float32(-1)), 1.0)
                flips = accept(cost * sign, stream, False)
                change = where_set(flips, change + rise * sign, change)
                if flips:
                    flip(wiring, costs, state, potential, scratch, neuron, flips)
