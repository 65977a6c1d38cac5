"""Replacing a circuit's weakest projections while it learns."""

import math
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from rp_torch.checks import check_choice, check_count, check_positive
from rp_torch.data import Raster, as_raster
from rp_torch.models import AdaptedRP, Composite, EnergyModel, RPCircuit
from rp_torch.nn.drawing import draw_projections, read_every_neuron, unread_neurons
from rp_torch.optim.likelihood.chains import model_patterns
from rp_torch.optim.ranks import ALONE, Ranks

SELECTIONS = ("random", "greedy")
_SAMPLE = 16384  # patterns from the model on which candidates are compared
_MOST_PATTERNS = 2**17  # and from the data


@dataclass(frozen=True)
class Pruning:
    """A schedule for `rp.fit(prune=…)`: train briefly, replace the smallest |λ|, and repeat.

    Args:
        selection: `"random"` draws the new projections as the first ones were drawn. `"greedy"`
            draws candidates, and keeps those whose mean differs most between data and model.
        replacements_per_synapse: how often each synapse of the readout, and so each projection,
            is replaced on average. The paper's low and high rates are 2 and 8.
        replacements_per_round: projections replaced at a time; by default a twelfth of them.
        candidates_per_replacement: what `"greedy"` draws for each projection that it keeps.
    """

    selection: str = "random"
    replacements_per_synapse: float = 2
    _: KW_ONLY
    replacements_per_round: int | None = None
    candidates_per_replacement: int = 20

    def __post_init__(self) -> None:
        check_choice("selection", self.selection, SELECTIONS)
        check_positive("replacements_per_synapse", self.replacements_per_synapse)
        check_count("candidates_per_replacement", self.candidates_per_replacement)
        if self.replacements_per_round is not None:
            check_count("replacements_per_round", self.replacements_per_round)

    def replace(self, model: EnergyModel, data: Any, *, seed: int | None = None) -> Tensor:
        """One round, for a training loop of your own. Returns the readout's replaced positions.

        Their weights start again from 0. `EchoRule` and chains follow the model by themselves.
        """
        size = round_sizes(self, model)[0]
        raster = as_raster(data, model.n_neurons)
        return torch.from_numpy(
            replace_weakest(self, model, raster, size, ALONE.agree_on_seed(seed))
        )


def round_sizes(pruning: Pruning, model: Any) -> list[int]:
    """How many projections each round replaces. Refuses a model that cannot be pruned."""
    n = sum(circuit.n_projections for circuit, _ in _circuits(model))
    if not n or not model._is_linear():
        raise ValueError(
            f"Pruning replaces the random projections under one readout, and "
            f"{type(model).__name__} has no such projections. Use an RPCircuit or a Composite "
            "that holds one, or leave prune out."
        )
    size = int(pruning.replacements_per_round or math.ceil(n / 12))
    if size > n:
        raise ValueError(
            f"replacements_per_round is {size}, more than the model's {n} projections. Lower it."
        )
    total = max(1, round(pruning.replacements_per_synapse * n))
    return [min(size, total - done) for done in range(0, total, size)]


def replace_weakest(
    pruning: Pruning, model: EnergyModel, raster: Raster, size: int, seed: int, ranks: Ranks = ALONE
) -> np.ndarray:
    """Replace `size` projections, and return their positions in the readout."""
    rng, weights = np.random.default_rng([seed, 0]), model._weights()
    circuits = list(_circuits(model))
    positions = np.concatenate([at + np.arange(c.n_projections) for c, at in circuits])
    weakest = np.sort(positions[np.argsort(np.abs(weights[positions]), kind="stable")[:size]])
    if pruning.selection == "greedy":
        mine = np.random.default_rng([seed, 1, ranks.rank])
        sample = model_patterns(model, raster, _SAMPLE // ranks.size, mine, burn_in=16)
        data = raster.patterns
        if len(data) > _MOST_PATTERNS:
            data = data[rng.integers(len(data), size=_MOST_PATTERNS)]

    for circuit, at in circuits:
        slots = weakest[(weakest >= at) & (weakest < at + circuit.n_projections)] - at
        if not len(slots):
            continue
        theta = circuit.threshold.theta.cpu().double().numpy()[slots]
        if pruning.selection == "greedy":
            theta = np.tile(theta, pruning.candidates_per_replacement)
        new = draw_projections(model.n_neurons, theta, circuit.indegree, circuit.weights, rng)
        if pruning.selection == "greedy":
            best = np.argsort(-_gaps(new, theta, data, sample, ranks), kind="stable")
            new, theta = new[best[: len(slots)]], theta[best[: len(slots)]]
        _install(circuit, slots, new, theta, rng)
    weights[weakest] = 0
    model._set_weights(weights)
    return weakest


def _circuits(model: Any, at: int = 0) -> Iterator[tuple[RPCircuit, int]]:
    """The circuits in a model, each with the position of its first feature in the readout."""
    if isinstance(model, AdaptedRP):
        return
    if isinstance(model, RPCircuit):
        yield model, at
    elif isinstance(model, Composite):
        for part in model.parts:
            yield from _circuits(part, at)
            at += part.n_features


def _gaps(
    matrix: sparse.csr_array, theta: np.ndarray, data: Tensor, sample: Tensor, ranks: Ranks
) -> np.ndarray:
    """|mean in the data − mean in the model| of each candidate. `sample` is this rank's own."""
    candidates = RPCircuit._of(matrix, theta, 1, "normal", False)
    in_data = candidates._feature_counts(data[ranks.share(len(data))]) / len(data)
    in_model = candidates._feature_counts(sample) / (len(sample) * ranks.size)
    return np.abs(ranks.sum(in_data - in_model))


def _install(
    circuit: RPCircuit,
    slots: np.ndarray,
    new: sparse.csr_array,
    theta: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Put new projections in `slots`. They adopt any neuron that only the old ones read."""
    old = circuit.projection.to_scipy()
    rows = np.arange(circuit.n_projections)
    rows[slots] = len(rows) + np.arange(len(slots))
    matrix = sparse.vstack([old, new], format="csr")[rows]
    orphans = np.setdiff1d(unread_neurons(matrix), unread_neurons(old))
    if len(orphans):
        hosts = np.resize(rng.permutation(len(slots)), len(orphans))
        empty = sparse.csr_array((len(orphans), len(orphans)))
        added = read_every_neuron(empty, theta[hosts], circuit.weights, rng).tocoo()
        where = slots[hosts[added.row]], orphans[added.col]
        matrix = matrix + sparse.csr_array((added.data, where), matrix.shape)
    circuit.projection.rewire(matrix)
    circuit.threshold.theta[slots] = torch.from_numpy(theta).to(circuit.threshold.theta)
