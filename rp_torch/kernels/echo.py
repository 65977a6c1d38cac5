"""The echo rule's updates, from the packed features of patterns and of their echoes.

Which features differ between the two does not depend on the readout, so that is found for 64
patterns at once. Only the updates follow one another, and each touches just the features that
differ, which are among those that read a flipped neuron.
"""

import math
from typing import NamedTuple

import numpy as np

from rp_torch.kernels.lanes import LANES, pop_lane
from rp_torch.kernels.runtime import inline, kernel

MEMORY = 1e-4  # the share of one pattern in the running mean of the squared gradient
STEEPEST = 20.0  # the exponent of the flow is capped here
HOPELESS = 40.0  # and past this, the readout has diverged


class Rule(NamedTuple):
    """The settings of a run of updates."""

    lr: float
    batch_size: int
    decay: np.ndarray  # [features]: each pattern adds decay · (λ − centre) to the gradient
    centre: np.ndarray  # [features]


class Learner:
    """Takes the readout `weights`, `float64 [features]`, through `n_patterns` updates in place."""

    def __init__(
        self, weights: np.ndarray, mean_square: float, rule: Rule, n_patterns: int
    ) -> None:
        self.weights, self.rule, self.n_patterns, self.n_seen = weights, rule, n_patterns, 0
        self.gradient = np.zeros(len(weights))  # summed over the unfinished batch
        self._totals = np.array([mean_square, 0.0])
        # A row is as long as it could ever need to be, but only its start is ever touched. An odd
        # number of cache lines keeps those starts from competing for one set of the cache.
        self._changes = np.empty((LANES, 16 * (len(weights) // 16 + 1 | 1)), np.uint32)
        self._counts = np.empty(LANES, np.uint32)

    @property
    def mean_square(self) -> float:
        return float(self._totals[0])

    @property
    def mean_flow(self) -> float:
        return float(self._totals[1]) / max(self.n_seen, 1)

    def learn(self, features: np.ndarray, echoed: np.ndarray, size: int) -> bool:
        """Go through the next `size` pairs, `[blocks, features]` each. False if they diverge."""
        span = self.n_seen, self.n_seen + size, self.n_patterns
        self.n_seen += size
        scratch = self.gradient, self._changes, self._counts
        return _learn(features, echoed, self.weights, self.rule, span, self._totals, *scratch)


@inline
def _list_changes(
    features: np.ndarray, echoed: np.ndarray, changes: np.ndarray, counts: np.ndarray
) -> None:
    """For each pattern of a block, 2 · feature + h(x) of every feature that its echo changes."""
    for lane in range(LANES):
        counts[lane] = 0
    for feature in range(len(features)):
        on = features[feature]
        differ = on ^ echoed[feature]
        while differ:
            lane, differ = pop_lane(differ)
            changes[lane, counts[lane]] = np.uint64(2 * feature) | (on >> lane) & np.uint64(1)
            counts[lane] += 1


@inline
def _decode(change: int) -> tuple[np.uint32, float]:
    """The feature, and h(x) − h(x′)."""
    return np.uint32(change >> 1), 2.0 * (change & 1) - 1.0


@inline
def _add(target: np.ndarray, changes: np.ndarray, amount: float) -> None:
    for change in changes:
        feature, sign = _decode(change)
        target[feature] += amount * sign


@inline
def _rate(lr: float, totals: np.ndarray, square: float, share: float) -> float:
    """Let `square` into the running mean, and divide the step size by the root of that."""
    totals[0] = max(totals[0] + share * (square - totals[0]), 1e-12)
    return lr / math.sqrt(totals[0])


@inline
def _shrink(weights: np.ndarray, rule: Rule, amount: float) -> None:
    """The decay, as an implicit step, which cannot overshoot the centre."""
    for feature in range(len(weights)):
        pull = amount * rule.decay[feature]
        weights[feature] = (weights[feature] + pull * rule.centre[feature]) / (1 + pull)


@kernel
def _learn(
    features: np.ndarray,
    echoed: np.ndarray,
    weights: np.ndarray,
    rule: Rule,
    span: tuple[int, int, int],
    totals: np.ndarray,
    gradient: np.ndarray,
    changes: np.ndarray,
    counts: np.ndarray,
) -> bool:
    start, stop, end = span
    for index in range(start, stop):
        block, lane = divmod(index - start, LANES)
        if lane == 0:
            _list_changes(features[block], echoed[block], changes, counts)
        mine = changes[lane, : counts[lane]]
        gap = 0.0
        for change in mine:
            feature, sign = _decode(change)
            gap += sign * weights[feature]
        if not gap / 2 <= HOPELESS:
            return False
        flow = math.exp(min(gap / 2, STEEPEST))
        totals[1] += flow

        if rule.batch_size == 1:
            rate = _rate(rule.lr, totals, flow * flow * len(mine), MEMORY)
            _add(weights, mine, -rate * flow)
            if lane == LANES - 1 or index == stop - 1:  # decay touches all, so it comes in bulk
                _shrink(weights, rule, rate * (lane + 1))
            continue

        _add(gradient, mine, flow)
        size = index % rule.batch_size + 1
        if size == rule.batch_size or index == end - 1:
            square = 0.0
            for feature in range(len(weights)):
                square += gradient[feature] ** 2
            rate = _rate(rule.lr, totals, square / size, 1 - (1 - MEMORY) ** size)
            for feature in range(len(weights)):
                weights[feature] -= rate * gradient[feature]
                gradient[feature] = 0.0
            _shrink(weights, rule, rate * size)
    return True
