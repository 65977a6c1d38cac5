"""The three things that statistics are taken over: data, a model's draws, or all its patterns."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from scipy.special import softmax
from torch import Tensor

from rp_torch import seeding
from rp_torch.backends import select
from rp_torch.checks import MOST_ENUMERATED, check_count, check_memory
from rp_torch.contract.probing import is_as_declared
from rp_torch.evaluation.errors import Blocks, Measured, jackknife
from rp_torch.kernels import bits
from rp_torch.kernels.form import Form
from rp_torch.models import EnergyModel
from rp_torch.normalization.exact import all_patterns
from rp_torch.sampling import Gibbs

_BLOCKS = 64  # of a model's draws; each holds whole chains


class Sample:
    """Patterns `uint8 [patterns, neurons]`, divided into `blocks`.

    Methods that end in `sums` give `[blocks, ...]`, which `measure` turns into means with errors.
    """

    def __init__(self, patterns: Tensor, blocks: Blocks) -> None:
        self.patterns, self.blocks = patterns, blocks
        self.weights = np.ones(len(patterns))
        self.size: float = len(patterns)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Of one number for each pattern."""
        return np.bincount(self.blocks.numbers, self.weights * values)

    def category_sums(self, categories: np.ndarray, n_categories: int) -> np.ndarray:
        """How many patterns are in each category. Those numbered higher are left out."""
        kept = categories < n_categories
        entries = self.weights[kept], (self.blocks.numbers[kept], categories[kept])
        return sparse.coo_array(entries, (len(self.blocks.sizes), n_categories)).toarray()

    def product_sums(self, groups: np.ndarray) -> np.ndarray:
        """In how many patterns all the neurons of each of `groups [groups, order]` fire."""
        return np.stack([bits.count(_all_of(block, groups)) for block in self._packed])

    def measure(
        self, sums: np.ndarray, function: Callable[[np.ndarray], np.ndarray] = np.asarray
    ) -> Measured:
        """`function` of the means, which must broadcast over a first axis. A jackknife."""
        total = sums.sum(0)
        value = function(total[None] / self.size)[0]
        others = np.maximum(self.size - self.blocks.sizes, 1)
        return jackknife(value, function(((total - sums).T / others).T), self.blocks)

    @property
    def finite(self) -> "Sample":
        """Equally weighted patterns, whose errors show how much a statistic scatters."""
        return self

    @cached_property
    def _packed(self) -> list[np.ndarray]:
        order = np.argsort(self.blocks.numbers, kind="stable")
        rows = np.split(order, np.cumsum(self.blocks.sizes)[:-1])
        return [bits.pack(self.patterns.numpy()[block]) for block in rows]


class Enumeration(Sample):
    """Every pattern of a small model, weighted by its probability: a sample of infinite size."""

    def __init__(self, model: EnergyModel) -> None:
        patterns = torch.cat(list(all_patterns(model.n_neurons)))
        super().__init__(patterns, Blocks(np.zeros(len(patterns), np.intp)))
        self.weights, self.size = softmax(-select(model).energies(patterns)), math.inf

    def product_sums(self, groups: np.ndarray) -> np.ndarray:
        return self._all_firing[(1 << groups).sum(1)][None]

    def measure(
        self, sums: np.ndarray, function: Callable[[np.ndarray], np.ndarray] = np.asarray
    ) -> Measured:
        value = function(sums)[0]
        return Measured(value, np.zeros_like(value), np.full_like(value, np.inf))

    @cached_property
    def finite(self) -> Sample:
        rows = np.random.default_rng(0).choice(len(self.weights), 50_000, p=self.weights)
        return Sample(self.patterns[rows], Blocks(np.arange(len(rows)) % _BLOCKS))

    @cached_property
    def _all_firing(self) -> np.ndarray:
        """For each set of neurons, coded like a pattern, the probability that all of them fire."""
        table = self.weights.copy()
        for neuron in range(self.patterns.shape[1]):
            halves = table.reshape(-1, 2, 2**neuron)
            halves[:, 0] += halves[:, 1]
        return table


def default_size(model: EnergyModel) -> int:
    """The draws that are taken of a model that is too large to enumerate."""
    quick = select(model).compiled and isinstance(select(model).form, Form)
    return min(max(2 * 10**7 // model.n_neurons, 10_000), 100_000 if quick else 20_000)


def sample_of(model: EnergyModel, n_samples: int | None, seed: int | None) -> Sample:
    """All patterns of a small model; otherwise, or if `n_samples` is given, about so many draws."""
    n = model.n_neurons
    if n_samples is None:
        if n <= MOST_ENUMERATED:
            return Enumeration(model)
        n_samples = default_size(model)
    check_memory(3 * check_count("n_samples", n_samples) * n, "The sample", "Lower n_samples.")
    n_chains = _BLOCKS * min(max(n_samples // 256, 1), 16)
    size = n_chains * math.ceil(n_samples / n_chains)
    seed = seeding.resolve(seed)
    if type(model).sample is not EnergyModel.sample and is_as_declared(model, "sample"):
        patterns = model.sample(size, seed=seed)
    elif (drawn := select(model).draw(size, seeding.generator(seed))) is not None:
        patterns = drawn
    else:
        # Errors come from the spread between chains, so one chain's draws may be correlated.
        chains = Gibbs(model, n_chains, seed=seed)
        patterns = chains.draw(size, spacing=max(1, chains.measured_spacing() // 4))
    return Sample(patterns.to("cpu", torch.uint8), Blocks(np.arange(size) % _BLOCKS))


def _all_of(packed: np.ndarray, groups: np.ndarray) -> np.ndarray:
    product = packed[:, groups[:, 0]]
    for members in groups.T[1:]:
        product &= packed[:, members]
    return product
