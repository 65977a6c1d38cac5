"""Annealed chains that track their energy as they flip, so that a step costs one sweep."""

import numpy as np

from rp_torch.kernels.block import Workspace, flip, gap, new_workspace, start_block
from rp_torch.kernels.chains import Blocks, LaneChains, Moves, accept
from rp_torch.kernels.lanes import LANES, aligned, full, load, store, where_set
from rp_torch.kernels.runtime import in_parallel, kernel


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
    out = aligned((chains.n_blocks, LANES), np.float32)

    def work(part: slice) -> None:
        workspace = new_workspace(chains.form.wiring, costs)
        _anneal(workspace, chains[part], rows[part], *path, out[part])

    in_parallel(work, len(out))
    return out.ravel()


@kernel
def _anneal(
    work: Workspace,
    chains: Blocks,
    rows: np.ndarray,
    base: np.ndarray,
    betas: np.ndarray,
    free: np.ndarray,
    out: np.ndarray,
) -> None:
    states, potentials, streams = chains
    for block in range(len(states)):
        state, potential, stream = states[block], potentials[block], streams[block]
        start_block(work, state)
        change = full(np.float32(0))
        for step in range(1, len(betas)):
            store(out, block, load(out, block) + change * (betas[step] - betas[step - 1]))
            for neuron in free:
                rise = gap(work, state, potential, neuron)
                cost = rise * betas[step] + base[neuron]
                if len(rows):
                    cost = cost - load(rows[block], neuron)
                sign = where_set(state[neuron], full(np.float32(-1)), 1.0)
                flips = accept(cost * sign, stream, False)
                change = where_set(flips, change + rise * sign, change)
                if flips:
                    flip(work, state, potential, neuron, flips)
