"""Replacing a circuit's weakest projections while it learns."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from rp_torch import backends, contract
from rp_torch.checks import check_choice, check_count, check_positive
from rp_torch.contract import Energy, read_readout, write_readout
from rp_torch.contract.matching import Patterns
from rp_torch.data import Raster
from rp_torch.errors import ArgumentError
from rp_torch.kernels import bits
from rp_torch.nn.drawing import draw_projections, read_every_neuron, unread_neurons
from rp_torch.optim.likelihood.chains import model_patterns
from rp_torch.optim.likelihood.objective import free_weights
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

    Example:
        >>> model, data = rp.RPCircuit(8, 24, seed=0), rp.data.synthetic(8, 500)
        >>> len(rp.optim.Pruning("greedy").replace(model, data, seed=0))
        2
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

    def replace(self, model: Energy, data: Patterns, *, seed: int | None = None) -> Tensor:
        """One round, for a training loop of your own. Returns the readout's replaced positions.

        Their weights start again from 0. `EchoRule` and chains follow the model by themselves.
        """
        size = round_sizes(self, model)[0]
        raster = contract.matched(model, data)
        return torch.from_numpy(
            replace_weakest(self, model, raster, size, ALONE.agree_on_seed(seed))
        )


def round_sizes(pruning: Pruning, model: nn.Module) -> list[int]:
    """How many projections each round replaces. Refuses a model that cannot be pruned."""
    n = len(_replaceable(model))
    if not n:
        raise ArgumentError(
            f"Pruning replaces the random projections under one readout, and "
            f"{type(model).__name__} has no such projections, or they adapt or are frozen, or a "
            "hook, layer or forward changes its energy. Use an RPCircuit or a Composite that holds "
            "one, or leave prune out.",
            "prune",
        )
    size = int(pruning.replacements_per_round or math.ceil(n / 12))
    if size > n:
        raise ArgumentError(
            f"replacements_per_round is {size}, more than the model's {n} projections. Lower it.",
            "replacements_per_round",
        )
    total = max(1, round(pruning.replacements_per_synapse * n))
    return [min(size, total - done) for done in range(0, total, size)]


def replace_weakest(
    pruning: Pruning, model: Energy, raster: Raster, size: int, seed: int, ranks: Ranks = ALONE
) -> np.ndarray:
    """Replace `size` projections, and return their positions in the readout."""
    rng, weights = np.random.default_rng([seed, 0]), read_readout(model)
    circuits, positions = _circuits(model), _replaceable(model)
    weakest = np.sort(positions[np.argsort(np.abs(weights[positions]), kind="stable")[:size]])
    if pruning.selection == "greedy":
        mine = np.random.default_rng([seed, 1, ranks.rank])
        backend = backends.select(model, host=True)
        sample = model_patterns(backend, raster, _SAMPLE // ranks.size, mine, burn_in=16)
        data = raster.patterns
        if len(data) > _MOST_PATTERNS:
            data = data[rng.integers(len(data), size=_MOST_PATTERNS)]

    for circuit in circuits:
        slots = np.intersect1d(weakest, positions_of(circuit)) - circuit.start
        if not len(slots):
            continue
        theta = circuit.read()[1][slots]
        if pruning.selection == "greedy":
            theta = np.tile(theta, pruning.candidates_per_replacement)
        new = draw_projections(model.n_neurons, theta, circuit.indegree, circuit.weights, rng)
        if pruning.selection == "greedy":
            best = np.argsort(-_gaps(new, theta, data, sample, ranks), kind="stable")
            new, theta = new[best[: len(slots)]], theta[best[: len(slots)]]
        _install(circuit, slots, new, theta, rng)
    weights[weakest] = 0
    write_readout(model, weights)
    return weakest


def positions_of(circuit: contract.Rewirable) -> np.ndarray:
    """Where the projections' weights lie in the readout."""
    return circuit.start + np.arange(circuit.projection.n_projections)


def _circuits(model: nn.Module) -> list[contract.Rewirable]:
    """The runs of projections that pruning may replace."""
    if not isinstance(model, Energy) or not backends.select(model, host=True).linear:
        return []
    circuits, free = model.rewirable_projections(), free_weights(model)
    if any(circuit.adapts for circuit in circuits) or not model.readout.weight.requires_grad:
        return []
    return [circuit for circuit in circuits if free[circuit.start]]


def _replaceable(model: nn.Module) -> np.ndarray:
    """Their positions in the readout, without projections that hold a rate or the synchrony."""
    if not isinstance(model, Energy) or not (circuits := _circuits(model)):
        return np.zeros(0, int)
    groups = model.feature_groups()
    kept = np.repeat([g.kind in ("rates", "synchrony") for g in groups], [g.size for g in groups])
    positions = np.concatenate([positions_of(circuit) for circuit in circuits])
    return positions[~kept[positions]]


def _gaps(
    matrix: sparse.csr_array, theta: np.ndarray, data: Tensor, sample: Tensor, ranks: Ranks
) -> np.ndarray:
    """|mean in the data − mean in the model| of each candidate. `sample` is this rank's own."""
    features = contract.thresholds(matrix, theta).features

    def counts(patterns: Tensor) -> np.ndarray:
        total = np.zeros(len(theta))
        for chunk in patterns.split(64 * max(2, 2**20 // len(theta))):
            rows = bits.first_rows(len(chunk))[:, None]
            total += bits.count(features(bits.pack(chunk.numpy())) & rows)
        return total

    in_data = counts(data[ranks.share(len(data))]) / len(data)
    in_model = counts(sample) / (len(sample) * ranks.size)
    return np.abs(ranks.sum(in_data - in_model))


def _install(
    circuit: contract.Rewirable,
    slots: np.ndarray,
    new: sparse.csr_array,
    theta: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Put new projections in `slots`. They adopt any neuron that only the old ones read."""
    old, thresholds = circuit.read()
    rows = np.arange(len(thresholds))
    rows[slots] = len(rows) + np.arange(len(slots))
    matrix = sparse.vstack([old, new], format="csr")[rows]
    orphans = np.setdiff1d(unread_neurons(matrix), unread_neurons(old))
    if len(orphans):
        hosts = np.resize(rng.permutation(len(slots)), len(orphans))
        empty = sparse.csr_array((len(orphans), len(orphans)))
        added = read_every_neuron(empty, theta[hosts], circuit.weights, rng).tocoo()
        where = slots[hosts[added.row]], orphans[added.col]
        matrix = matrix + sparse.csr_array((added.data, where), matrix.shape)
    thresholds[slots] = theta
    circuit.write(matrix, thresholds)
