"""Markov chains on a compiled form, 64 to a block and a block to a thread."""

from typing import Any

import numpy as np

from rp_torch.kernels import bits
from rp_torch.kernels.block import (
    Costs,
    Scratch,
    fill_potential,
    fill_scratch,
    flip,
    gap,
    new_scratch,
    read_terms,
)
from rp_torch.kernels.form import Form
from rp_torch.kernels.lanes import LANES, aligned, popcount, where, where_set
from rp_torch.kernels.random import exp, new_streams, uniform
from rp_torch.kernels.runtime import in_parallel, kernel
from rp_torch.kernels.wiring import Wiring

PROPOSAL_RATE = 0.75
"""How often Metropolis proposes a neuron's flip. At 1, a flat energy would only alternate."""

_REFRESH = 64  # sweeps after which the pairs' floating-point fields are summed anew


class LaneChains:
    """The states, potentials and random streams of `64 * blocks` chains."""

    def __init__(self, form: Form, patterns: np.ndarray, rng: np.random.Generator) -> None:
        self.streams = new_streams(bits.n_blocks(len(patterns)), rng)
        self.place(form, bits.pack(patterns))

    def place(self, form: Form, states: np.ndarray) -> None:
        """Move to packed `states`, under a form that may be a new one."""
        self.form, self.states = form, states
        self.potentials = aligned((len(states), form.n_units, LANES), form.wiring.rest.dtype)
        in_parallel(
            lambda part: _fill(form.wiring, states[part], self.potentials[part]), len(states)
        )

    def sweep(
        self,
        readout: np.ndarray,
        n_sweeps: int,
        *,
        free: np.ndarray,
        metropolis: bool,
        field: np.ndarray | None = None,
        count_every: int = 0,
    ) -> np.ndarray:
        """Update the `free` neurons `n_sweeps` times under the energy readout · h + field · x.

        Returns how often each feature was on, over all chains after every `count_every` sweeps.
        """
        form, costs = self.form, self.form.costs(readout)
        if field is not None:
            costs = costs._replace(rate=(costs.rate + field).astype(np.float32))

        def work(part: slice) -> np.ndarray:
            terms, counts = np.empty(form.n_terms, np.uint64), np.zeros(form.n_terms, np.int64)
            chains = self.states[part], self.potentials[part], self.streams[part]
            plan = free, n_sweeps, metropolis, count_every
            _sweep(form.wiring, costs, new_scratch(costs), *chains, *plan, terms, counts)
            return counts

        return form.mixing @ sum(in_parallel(work, len(self.states)))

    def energy(self, readout: np.ndarray) -> np.ndarray:
        """Each chain's energy, `float64 [chains]`, from the potentials that it carries."""
        weights, out = self.form.term_weights(readout), np.empty((len(self.states), LANES))

        def work(part: slice) -> None:
            terms = np.empty((1, self.form.n_terms), np.uint64)
            _energy(
                self.form.wiring,
                self.states[part],
                self.potentials[part],
                weights,
                terms,
                out[part],
            )

        in_parallel(work, len(self.states))
        return out.ravel()


@kernel
def _fill(wiring: Wiring, states: np.ndarray, potentials: np.ndarray) -> None:
    for block in range(len(states)):
        fill_potential(wiring, states[block], potentials[block])


@kernel
def _energy(
    wiring: Wiring,
    states: np.ndarray,
    potentials: np.ndarray,
    weights: np.ndarray,
    terms: np.ndarray,
    out: np.ndarray,
) -> None:
    for block in range(len(states)):
        read_terms(wiring, states[block], potentials[block], terms[0])
        bits.weigh(terms, weights, out[block:])


@kernel
def _sweep(
    wiring: Wiring,
    costs: Costs,
    scratch: Scratch,
    states: np.ndarray,
    potentials: np.ndarray,
    streams: np.ndarray,
    free: np.ndarray,
    n_sweeps: int,
    metropolis: bool,
    count_every: int,
    terms: np.ndarray,
    counts: np.ndarray,
) -> None:
    for block in range(len(states)):
        state, potential, stream = states[block], potentials[block], streams[block]
        for sweep in range(n_sweeps):
            if sweep % _REFRESH == 0:
                fill_scratch(wiring, costs, state, scratch)
            for neuron in free:
                cost: Any = gap(wiring, costs, state, potential, scratch, neuron)
                odds = exp(where_set(state[neuron], cost * -1.0, cost))  # against the flip
                if metropolis:
                    flips = uniform(stream) * where(odds >= 1.0, odds, 1.0) < PROPOSAL_RATE
                else:
                    flips = uniform(stream) * (odds + 1.0) < 1.0
                if flips:
                    flip(wiring, costs, state, potential, scratch, neuron, flips)
            if count_every and (sweep + 1) % count_every == 0:
                read_terms(wiring, state, potential, terms)
                for term in range(len(terms)):
                    counts[term] += popcount(terms[term])
