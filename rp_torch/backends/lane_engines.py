"""The compiled engine, in one version for threshold units and one for sigmoids."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from rp_torch.checks import check_memory
from rp_torch.contract import Energy, read_readout
from rp_torch.kernels import bits, sigmoid
from rp_torch.kernels.annealing import anneal
from rp_torch.kernels.chains import LaneChains, Moves, lane_logits
from rp_torch.kernels.form import Form
from rp_torch.kernels.random import new_streams
from rp_torch.kernels.walk import walk


class LaneEngine:
    """What the two versions share: packed states, and a generator for each chain."""

    def __init__(self, patterns: Tensor, rng: np.random.Generator) -> None:
        self.streams = new_streams(bits.n_blocks(len(patterns)), rng)
        self.place(patterns)

    @property
    def random(self) -> Tensor:
        return torch.from_numpy(self.streams.view(np.int32).copy())

    @random.setter
    def random(self, state: Tensor) -> None:
        self.streams[:] = state.numpy().view(np.uint32)

    def patterns(self) -> Tensor:
        return torch.from_numpy(bits.unpack(self.states))

    def place(self, patterns: Tensor) -> None:
        self.states = bits.pack(patterns.numpy())

    def condition(self, rows: np.ndarray | None) -> None:
        self.rows = lane_logits(rows)

    def packed(self) -> np.ndarray:
        return self.states.copy()


class ThresholdEngine(LaneEngine):
    def __init__(
        self, model: Energy, form: Form, patterns: Tensor, rng: np.random.Generator
    ) -> None:
        check_memory(
            len(patterns) * form.wiring.rest.nbytes,
            f"{len(patterns):,} chains on {form.n_units:,} projections",
            "Lower n_chains or n_projections.",
            "n_chains",
            "n_projections",
        )
        self.model, self.form = model, form
        super().__init__(patterns, rng)

    def place(self, patterns: Tensor) -> None:
        super().place(patterns)
        self.lanes = LaneChains(self.form, self.states, self.streams)

    def sweep(self, moves: Moves) -> np.ndarray:
        return self.lanes.sweep(read_readout(self.model), moves, self.rows)

    def energy(self) -> np.ndarray:
        return self.lanes.energy(read_readout(self.model))

    def anneal(self, moves: Moves, fields: np.ndarray, betas: np.ndarray) -> np.ndarray:
        return anneal(self.lanes, read_readout(self.model), moves, self.rows, fields, betas)

    def walk(self, knots: np.ndarray, bias: np.ndarray, n_sweeps: int) -> None:
        """Sweep under a function of the energy, for Wang–Landau sampling."""
        walk(self.lanes, read_readout(self.model), knots, bias, n_sweeps)


class SigmoidEngine(LaneEngine):
    """`units(beta)` gives beta times the energy. It counts no features."""

    def __init__(
        self, units: Callable[[float], sigmoid.Units], patterns: Tensor, rng: np.random.Generator
    ) -> None:
        self.units, self.wires = units, sigmoid.fanout(units(1.0).inputs, patterns.shape[1])
        super().__init__(patterns, rng)

    def sweep(self, moves: Moves) -> np.ndarray:
        units = self.units(moves.beta)
        sigmoid.sweep(units, self.wires, self.states, self.streams, moves, self.rows)
        return np.zeros(0)

    def energy(self) -> np.ndarray:
        return sigmoid.energy(self.units(1.0), self.states)
