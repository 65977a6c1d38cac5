"""Distributions written out pattern by pattern: all of a small model's, or those seen in data."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import torch
from scipy.special import logsumexp
from torch import Tensor

from rp_torch import contract
from rp_torch.backends import select
from rp_torch.checks import check_memory
from rp_torch.contract.matching import Patterns
from rp_torch.data import Raster, as_raster
from rp_torch.errors import ArgumentError
from rp_torch.evaluation.errors import blocks_of, mean_of
from rp_torch.models import EnergyModel
from rp_torch.models.parts import energy_alone
from rp_torch.normalization.exact import MOST_NEURONS, all_patterns

Chunk = tuple[Tensor, np.ndarray]  # patterns and their log-probabilities
_PIECES = 16  # of a recording, which are dealt in turn to its two halves


class Distribution:
    """A table of patterns and their probabilities.

    `exact_distribution` and `empirical_distribution` make one, and `entropy`, `kl_divergence` and
    `js_divergence` take it in the place of a model.

    Attributes:
        log_probs: log p of each of `patterns` in nats, `float64 [patterns]`.
        counts: how often the data holds each, `int64 [patterns]`; None for a model.
        n_neurons: the width of a pattern.
        unit_ids: the neurons' names, or None.
        bin_size: the width of a bin in seconds, or None.
    """

    log_probs: np.ndarray
    counts: np.ndarray | None = None
    n_neurons: int
    unit_ids: tuple[int | str, ...] | None
    bin_size: float | None

    @property
    def patterns(self) -> Tensor:
        """The rows of the table, `uint8 [patterns, neurons]`. A model's are made on first use."""
        raise NotImplementedError

    @property
    def probabilities(self) -> np.ndarray:
        """The probability of each of `patterns`, `float64 [patterns]`."""
        return np.exp(self.log_probs)

    def log_prob(self, x: Patterns) -> np.ndarray:
        """Returns log p(x) in nats, −∞ outside the table: `[..., neurons]` → `float64 [...]`."""
        patterns = contract.patterns_for(self, x).detach().to(torch.uint8).numpy(force=True)
        return self._look_up(patterns.reshape(-1, self.n_neurons)).reshape(patterns.shape[:-1])

    def _look_up(self, patterns: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def __len__(self) -> int:
        return len(self.log_probs)

    def __repr__(self) -> str:
        return f"Distribution({len(self):,} patterns of {self.n_neurons:,} neurons)"


def exact_distribution(model: EnergyModel) -> Distribution:
    """Returns the `Distribution` of all 2ⁿ patterns of a model, which need not be normalized.

    In row r, neuron j fires if bit j of r is set. The table takes 8 bytes a pattern, which is
    0.27 GB at 25 neurons; the limit is 28.

    Example:
        >>> table = rp.evaluation.exact_distribution(rp.Independent(2))
        >>> table.patterns.tolist(), table.probabilities
        ([[0, 0], [1, 0], [0, 1], [1, 1]], array([0.25, 0.25, 0.25, 0.25]))
    """
    return Complete(check_summable(model))


def empirical_distribution(data: Patterns) -> Distribution:
    """Returns the `Distribution` of the different patterns in `data [patterns, neurons]`.

    The commonest comes first. Keep `data` in time order, so that the errors of its entropy and
    divergences allow for correlated bins.

    Example:
        >>> table = rp.evaluation.empirical_distribution([[0, 1], [1, 1], [1, 1], [1, 1]])
        >>> table.patterns.tolist(), table.counts, table.probabilities
        ([[1, 1], [0, 1]], array([3, 1]), array([0.75, 0.25]))
    """
    return Empirical(as_raster(data))


class Complete(Distribution):
    """Every pattern of a model, in the order of their codes."""

    def __init__(self, model: EnergyModel) -> None:
        n = self.n_neurons = model.n_neurons
        self.unit_ids, self.bin_size = model.unit_ids, model.bin_size
        check_memory(8 * 2**n, f"The distribution of {n} neurons", "Use fewer neurons.")
        self.log_probs, start, masses = np.empty(2**n), 0, []
        for patterns, log_weights in weighted_patterns(model):
            self.log_probs[start : start + len(patterns)] = log_weights
            masses.append(logsumexp(log_weights))
            start += len(patterns)
        self.log_probs -= logsumexp(masses)

    @cached_property
    def patterns(self) -> Tensor:
        n = self.n_neurons
        check_memory(2 * n * 2**n, f"The patterns of {n} neurons", "Use log_prob on some.")
        return torch.cat(list(all_patterns(n)))

    def _look_up(self, patterns: np.ndarray) -> np.ndarray:
        return self.log_probs[patterns @ (1 << np.arange(self.n_neurons))]


class Empirical(Distribution):
    """The patterns of a recording, which remembers when each occurred."""

    counts: np.ndarray

    def __init__(self, raster: Raster) -> None:
        self.n_neurons, self.bin_size = raster.n_neurons, raster.bin_size
        self.unit_ids = raster.unit_ids if raster.has_unit_names else None
        self._keys, first, kind, counts = np.unique(
            _keys(raster.patterns.numpy()),
            return_index=True,
            return_inverse=True,
            return_counts=True,
        )
        order = np.argsort(-counts, kind="stable")
        self._row_of_key = order.argsort()
        self._rows, self._blocks = self._row_of_key[kind], blocks_of(raster)
        self._patterns, self.counts = raster.patterns[first[order]], counts[order]
        self.log_probs = np.log(self.counts / len(raster))

    @property
    def patterns(self) -> Tensor:
        return self._patterns

    def stderr(self, slopes: np.ndarray, statistic: Callable[[np.ndarray], float]) -> float:
        """The error of a `statistic` of the counts, whose `slopes` in the frequencies are given.

        It includes the bias of a finite recording. That doubles in half of the recording, so the
        mean over two interleaved halves differs from the whole by as much again.
        """
        error = float(mean_of(slopes[self._rows], self._blocks).stderr)
        if error == math.inf:
            return error
        odd = np.bincount(self._rows[self._pieces() % 2 == 1], minlength=len(self))
        bias = (statistic(odd) + statistic(self.counts - odd)) / 2 - statistic(self.counts)
        return math.hypot(error, bias)

    def share_seen_once(self) -> float:
        """The share of the data in patterns that occur in only one piece of the recording."""
        rows = np.unique(self._rows * _PIECES + self._pieces()) // _PIECES
        return self.counts[np.bincount(rows) == 1].sum() / self.counts.sum()

    def _pieces(self) -> np.ndarray:
        n = len(self._blocks.sizes)
        return self._blocks.numbers * min(n, _PIECES) // n

    def _look_up(self, patterns: np.ndarray) -> np.ndarray:
        keys = _keys(patterns)
        at = np.searchsorted(self._keys, keys).clip(max=len(self) - 1)
        return np.where(self._keys[at] == keys, self.log_probs[self._row_of_key[at]], -np.inf)


def check_summable(model: object) -> EnergyModel:
    checked = energy_alone(model)
    if checked.n_neurons > MOST_NEURONS:
        raise ArgumentError(
            f"The patterns of {checked.n_neurons} neurons are too many for an exact sum (the limit "
            f"is {MOST_NEURONS}). Estimate from the model's draws, or select fewer neurons.",
            "exact",
        )
    return checked


def weighted_patterns(model: EnergyModel) -> Iterator[Chunk]:
    """All patterns of a model with minus their energies, a chunk at a time."""
    backend = select(model, host=True)
    for patterns in all_patterns(model.n_neurons):
        yield patterns, -backend.energies(patterns)


def summed_log_z(model: EnergyModel) -> float:
    return float(logsumexp([logsumexp(weights) for _, weights in weighted_patterns(model)]))


def chunks_of(source: EnergyModel | Distribution) -> Iterator[Chunk]:
    """Every pattern that `source` can give with its log-probability, in bounded memory."""
    if isinstance(source, Empirical):
        yield source.patterns, source.log_probs
    elif isinstance(source, Distribution):
        start = 0
        for patterns in all_patterns(source.n_neurons):
            yield patterns, source.log_probs[start : start + len(patterns)]
            start += len(patterns)
    else:
        log_z = summed_log_z(source)
        for patterns, log_weights in weighted_patterns(source):
            yield patterns, log_weights - log_z


def _keys(patterns: np.ndarray) -> np.ndarray:
    """One sortable value for each pattern."""
    packed = np.ascontiguousarray(np.packbits(patterns, axis=1))
    return packed.view(f"V{packed.shape[1]}").ravel()
