"""Rates, synchrony, correlations and the frequencies of patterns, in data and in a model."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy import stats

from rp_torch import contract
from rp_torch.backends import select
from rp_torch.checks import check_probability
from rp_torch.evaluation.errors import Measured
from rp_torch.evaluation.match import Match, burstiness, match
from rp_torch.evaluation.samples import Sample
from rp_torch.models import EnergyModel

FREQUENT = 5  # a pattern is frequent if it is seen, or expected, this many times
_MOST_PATTERNS = 3000


def funnel(
    probabilities: np.ndarray, n_patterns: int, level: float = 0.99
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the lowest and the highest frequency that chance gives among independent patterns.

    These are the ends of the central binomial interval that holds `level` of the probability, as
    shares of `n_patterns`. Each has the shape of `probabilities`.

    Example:
        >>> rp.evaluation.funnel(np.array([0.01, 0.5]), 1000)
        (array([0.003, 0.459]), array([0.019, 0.541]))
    """
    level = check_probability("level", level)
    low, high = stats.binom.interval(level, n_patterns, np.minimum(probabilities, 1))
    return low / n_patterns, high / n_patterns


def rates(data: Sample, model: Sample) -> Match:
    neurons = np.arange(data.patterns.shape[1])
    sums = [side.product_sums(neurons[:, None]) for side in (data, model)]
    means = [part.mean(1, keepdims=True) for part in sums]
    average = _shares(neurons[:1], data, model, means, pooled=len(neurons))
    return replace(_shares(neurons, data, model, sums), average=average)


def synchrony(data: Sample, model: Sample) -> Match:
    counts = np.arange(data.patterns.shape[1] + 1)
    sums = [
        side.category_sums(side.patterns.numpy().sum(1, dtype=np.intp), len(counts))
        for side in (data, model)
    ]
    return _shares(counts, data, model, sums)


def synchrony_tails(data: Sample, model: Sample) -> Match:
    """P(K < low) and P(K > high), where the model leaves 2.5% at most. The items are those two."""
    counts = [side.patterns.numpy().sum(1, dtype=np.intp) for side in (data, model)]
    low, high = ends = np.quantile(
        counts[1], [0.025, 0.975], weights=model.weights, method="inverted_cdf"
    )
    sums = [
        np.column_stack([side.sums(k < low), side.sums(k > high)])
        for side, k in zip((data, model), counts, strict=True)
    ]
    tails = _shares(ends, data, model, sums)
    # The data may never reach either tail, so the spike count has to show how bursty it is.
    burst = burstiness(
        data.measure(data.sums(counts[0])[:, None]), counts[0].var()[None], data.size
    )
    floor = burst * tails.model * (1 - tails.model) / data.size
    return replace(tails, _data_variance=np.maximum(tails._data_variance, floor))  # noqa: SLF001 (this module makes them)


def correlations(data: Sample, model: Sample, groups: np.ndarray) -> Match:
    in_data, in_model = Moments(data, groups), Moments(model, groups)
    drawn = in_model if model.finite is model else Moments(model.finite, groups)
    sizes = data.size, model.size
    independent_patterns = data.size / burstiness(in_data.each, in_data.spread, data.size)

    def pooled(weights: np.ndarray) -> Match:
        # Groups share neurons, so the spread of their sum has to be measured as a whole.
        total, scatter = in_data.total(weights), drawn.total(weights).variance
        spreads = total.variance * independent_patterns, scatter * model.finite.size
        return match(np.arange(1), total, in_model.total(weights), spreads, sizes)

    top = np.argsort(-np.abs(in_model.each.value))[: math.ceil(len(groups) / 50)]
    strongest = np.zeros(len(groups))
    strongest[top] = np.sign(in_model.each.value[top]) / len(top)
    each = match(groups, in_data.each, in_model.each, (in_data.spread, in_model.spread), sizes)
    average = np.full(len(groups), 1 / len(groups))
    return replace(each, average=pooled(average), strongest=pooled(strongest))


def pattern_frequencies(data: Sample, drawn: Sample, model: EnergyModel) -> Match:
    log_z, n = contract.log_z(model), data.patterns.shape[1]
    # The model's own draws name the patterns that it expects and the data may lack.
    likely = drawn.patterns.numpy()
    if drawn.size == math.inf:
        likely = likely[drawn.weights * data.size >= FREQUENT]
    rows = np.concatenate([np.packbits(x, axis=1) for x in (data.patterns.numpy(), likely)])
    keys, kind = np.unique(rows.view(f"V{rows.shape[1]}").ravel(), return_inverse=True)
    kind = kind[: len(data.patterns)]
    patterns = np.unpackbits(keys.view(np.uint8).reshape(len(keys), -1), axis=1, count=n)
    p = np.exp(-select(model).energies(torch.from_numpy(patterns)) - log_z.value)

    size = np.maximum(np.bincount(kind, minlength=len(p)), p * data.size)
    order = np.argsort(-size, kind="stable")
    chosen = order[: min(np.count_nonzero(size >= FREQUENT), _MOST_PATTERNS)]
    seen = data.measure(data.category_sums(order.argsort()[kind], len(chosen)))
    p = p[chosen]
    expected = Measured(p, (p * log_z.stderr) ** 2, np.full_like(p, np.inf))
    spreads = seen.value * (1 - seen.value), p * (1 - p).clip(min=0)
    return match(patterns[chosen], seen, expected, spreads, (data.size, math.inf))


def choose_groups(n_neurons: int, order: int, most: int, rng: np.random.Generator) -> np.ndarray:
    """All groups `[groups, order]` of different neurons, or `most` of them at random."""
    if math.comb(n_neurons, order) <= 2 * most:
        groups = np.array(list(itertools.combinations(range(n_neurons), order)))
        return groups[np.sort(rng.permutation(len(groups))[:most])]
    chosen: set[tuple[int, ...]] = set()
    while len(chosen) < most:
        chosen.add(tuple(sorted(rng.choice(n_neurons, order, replace=False))))
    return np.array(sorted(chosen))


def _shares(
    items: np.ndarray, data: Sample, model: Sample, sums: list[np.ndarray], pooled: int = 1
) -> Match:
    """The match of events' probabilities, or of the mean of `pooled` of them."""
    sides = data.measure(sums[0]), model.measure(sums[1])
    of_data, of_model = (side.value * (1 - side.value).clip(min=0) / pooled for side in sides)
    return match(items, *sides, (of_data, of_model), (data.size, model.size))


class Moments:
    """⟨Π (x_i − ⟨x_i⟩)⟩ of `each` group, and the product's variance over patterns, its `spread`."""

    def __init__(self, sample: Sample, groups: np.ndarray) -> None:
        self.sample, self.order = sample, groups.shape[1]
        # Member i is in the subset whose number has bit i. Groups share subsets, each summed once.
        subsets = np.arange(2**self.order)[:, None] >> np.arange(self.order) & 1 > 0
        self.columns = np.zeros((len(subsets), len(groups)), np.intp)
        sums: list[np.ndarray] = []
        for size in range(1, self.order + 1):
            numbers = np.flatnonzero(subsets.sum(1) == size)
            members = np.concatenate([groups[:, subsets[k]] for k in numbers])
            distinct, which = np.unique(members, axis=0, return_inverse=True)
            self.columns[numbers] = which.reshape(len(numbers), -1) + sum(s.shape[1] for s in sums)
            sums.append(sample.product_sums(distinct))
        self.sums = np.hstack(sums)
        self.each = sample.measure(self.sums, self._moment)
        squares = sample.measure(self.sums, self._square).value
        self.spread = (squares - self.each.value**2).clip(min=0)

    def total(self, weights: np.ndarray) -> Measured:
        """The sum of the moments under `weights [groups]`."""
        return self.sample.measure(self.sums, lambda means: self._moment(means) @ weights[:, None])

    def _moment(self, means: np.ndarray) -> np.ndarray:
        return self._expand(means, lambda rate, without, within: within - rate * without)

    def _square(self, means: np.ndarray) -> np.ndarray:
        """(x − r)² is linear in x, since x² = x."""
        return self._expand(means, lambda r, without, within: (1 - 2 * r) * within + r**2 * without)

    def _expand(self, means: np.ndarray, factor: Callable[..., np.ndarray]) -> np.ndarray:
        """The mean product of one linear factor for each member, from the subsets' `means`.

        `factor` takes in a member, given its rate and the means without it and with it.
        """
        terms = [np.ones(1), *(means.take(columns, axis=1) for columns in self.columns[1:])]
        for rate in [terms[1 << i] for i in range(self.order)]:
            terms = [factor(rate, *pair) for pair in zip(terms[::2], terms[1::2], strict=True)]
        return terms[0]
