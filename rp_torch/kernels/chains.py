"""Markov chains on a compiled form, 64 to a block and a block to a thread."""

from typing import NamedTuple

import numpy as np

from rp_torch.kernels import bits
from rp_torch.kernels.block import (
    Workspace,
    fill_potential,
    flip,
    gap,
    new_workspace,
    read_terms,
    start_block,
)
from rp_torch.kernels.form import Form
from rp_torch.kernels.lanes import LANES, Mask, Vector, aligned, load, popcount, where, where_set
from rp_torch.kernels.random import exp, uniform
from rp_torch.kernels.runtime import in_parallel, inline, kernel
from rp_torch.kernels.wiring import Wiring

PROPOSAL_RATE = 0.75
"""How often Metropolis proposes a neuron's flip. At 1, a flat energy would only alternate."""

_REFRESH = 64  # sweeps after which the pairs' floating-point fields are summed anew


class Moves(NamedTuple):
    """Sweeps over the `free` neurons under the energy beta · model − logits · x."""

    n_sweeps: int
    beta: float
    logits: np.ndarray  # [neurons], for all chains
    free: np.ndarray
    metropolis: bool
    count_every: int  # sweeps between counts of the features, or 0


def lane_logits(rows: np.ndarray | None) -> np.ndarray:
    """A row of logits for each chain as `float32 [blocks, neurons, 64]`; empty for None."""
    if rows is None:
        return np.zeros((0, 1, LANES), np.float32)
    out = aligned((len(rows) // LANES, rows.shape[1], LANES), np.float32)
    out[:] = rows.reshape(len(out), LANES, -1).transpose(0, 2, 1)
    return out


@inline
def accept(cost: Vector, stream: np.ndarray, metropolis: bool) -> Mask:
    """The mask of the chains that make a flip which costs this much energy."""
    odds = exp(cost)  # against the flip
    if metropolis:
        return uniform(stream) * where(odds >= 1.0, odds, 1.0) < PROPOSAL_RATE
    return uniform(stream) * (odds + 1.0) < 1.0


class Blocks(NamedTuple):
    """Some blocks of chains, with a row of each array for each block."""

    states: np.ndarray  # uint64 [blocks, neurons]
    potentials: np.ndarray  # [blocks, units, 64]
    streams: np.ndarray  # the generators, from `new_streams`


class LaneChains:
    """`64 * blocks` chains under a form."""

    def __init__(self, form: Form, states: np.ndarray, streams: np.ndarray) -> None:
        self.form, self.n_blocks = form, len(states)
        potentials = aligned((len(states), form.n_units, LANES), form.wiring.rest.dtype)
        self._blocks = Blocks(states, potentials, streams)
        in_parallel(lambda part: _fill(form.wiring, self[part]), self.n_blocks)

    def __getitem__(self, part: slice) -> Blocks:
        return Blocks(*(array[part] for array in self._blocks))

    def sweep(self, readout: np.ndarray, moves: Moves, rows: np.ndarray) -> np.ndarray:
        """Sweep under the energy readout · h − logits · x, with `rows` from `lane_logits` on top.

        Returns how often each feature was on, over all chains after every `count_every` sweeps.
        """
        form, costs = self.form, self.form.costs(moves.beta * readout)
        costs = costs._replace(rate=(costs.rate - moves.logits).astype(np.float32))
        plan = moves.free, moves.n_sweeps, moves.metropolis, moves.count_every

        def work(part: slice) -> np.ndarray:
            terms, counts = np.empty(form.n_terms, np.uint64), np.zeros(form.n_terms, np.int64)
            _sweep(new_workspace(form.wiring, costs), self[part], rows[part], *plan, terms, counts)
            return counts

        return form.mixing @ sum(in_parallel(work, self.n_blocks))

    def energy(self, readout: np.ndarray) -> np.ndarray:
        """Each chain's energy, `float64 [chains]`, from the potentials that it carries."""
        weights, out = self.form.term_weights(readout), np.empty((self.n_blocks, LANES))

        def work(part: slice) -> None:
            terms = np.empty((1, self.form.n_terms), np.uint64)
            _energy(self.form.wiring, self[part], weights, terms, out[part])

        in_parallel(work, self.n_blocks)
        return out.ravel()


@kernel
def _fill(wiring: Wiring, chains: Blocks) -> None:
    for block in range(len(chains.states)):
        fill_potential(wiring, chains.states[block], chains.potentials[block])


@kernel
def _energy(
    wiring: Wiring, chains: Blocks, weights: np.ndarray, terms: np.ndarray, out: np.ndarray
) -> None:
    for block in range(len(out)):
        read_terms(wiring, chains.states[block], chains.potentials[block], terms[0])
        bits.weigh(terms, weights, out[block:])


@kernel
def _sweep(
    work: Workspace,
    chains: Blocks,
    rows: np.ndarray,
    free: np.ndarray,
    n_sweeps: int,
    metropolis: bool,
    count_every: int,
    terms: np.ndarray,
    counts: np.ndarray,
) -> None:
    states, potentials, streams = chains
    for block in range(len(states)):
        state, potential, stream = states[block], potentials[block], streams[block]
        for sweep in range(n_sweeps):
            if sweep % _REFRESH == 0:
                start_block(work, state)
            for neuron in free:
                cost = gap(work, state, potential, neuron)
                if len(rows):
                    cost = cost - load(rows[block], neuron)
                flips = accept(where_set(state[neuron], cost * -1.0, cost), stream, metropolis)
                if flips:
                    flip(work, state, potential, neuron, flips)
            if count_every and (sweep + 1) % count_every == 0:
                read_terms(work.wiring, state, potential, terms)
                for term in range(len(terms)):
                    counts[term] += popcount(terms[term])
