"""The echo rule's updates, which touch only the features that an echo changes."""

import math
from typing import NamedTuple

import numpy as np

from rp_torch.kernels.changes import Lists, Tracer, list_differences, new_lists, trace_flips
from rp_torch.kernels.lanes import LANES
from rp_torch.kernels.runtime import inline, kernel

_MEMORY = 1e-4  # the share of one pattern in the running mean of the squared gradient
_STEEPEST = 20.0  # the exponent of the flow is capped here
_DIVERGED = 40.0  # and past this, the readout has diverged


class Rule(NamedTuple):
    """The settings of the updates."""

    lr: float
    batch_size: int
    decay: np.ndarray  # [features]: each pattern adds decay · (λ − centre) to the gradient
    centre: np.ndarray  # [features]


class _State(NamedTuple):
    rule: Rule
    n_patterns: int
    weights: np.ndarray
    gradient: np.ndarray
    totals: np.ndarray  # the running mean of the squared gradient, and the sum of the flows
    changes: Lists


class Learner:
    """Takes the readout `weights`, `float64 [features]`, through `n_patterns` updates in place.

    The patterns come a packed chunk at a time. `learn` and `trace` are False if they diverge.
    """

    def __init__(
        self, weights: np.ndarray, mean_square: float, rule: Rule, n_patterns: int
    ) -> None:
        self.weights, self.n_seen = weights, 0
        self.gradient = np.zeros(len(weights))  # summed over the unfinished batch
        totals = np.array([mean_square, 0.0])
        self._state = _State(
            rule, n_patterns, weights, self.gradient, totals, new_lists(len(weights))
        )

    @property
    def mean_square(self) -> float:
        return float(self._state.totals[0])

    @property
    def mean_flow(self) -> float:
        return float(self._state.totals[1]) / max(self.n_seen, 1)

    def learn(self, features: np.ndarray, echoed: np.ndarray, size: int) -> bool:
        """From the features `[blocks, features]` of `size` patterns and of their echoes."""
        self.n_seen += size
        return _learn(self._state, features, echoed, self.n_seen - size, self.n_seen)

    def trace(self, tracer: Tracer, patterns: np.ndarray, echoes: np.ndarray, size: int) -> bool:
        """From `size` patterns `[blocks, neurons]` and their echoes, which is faster."""
        self.n_seen += size
        return _trace(self._state, tracer, patterns, echoes, self.n_seen - size, self.n_seen)


@kernel
def _learn(state: _State, features: np.ndarray, echoed: np.ndarray, start: int, stop: int) -> bool:
    for block, first in enumerate(range(start, stop, LANES)):
        list_differences(features[block], echoed[block], state.changes)
        if not _update(state, first, min(first + LANES, stop)):
            return False
    return True


@kernel
def _trace(
    state: _State, tracer: Tracer, patterns: np.ndarray, echoes: np.ndarray, start: int, stop: int
) -> bool:
    for block, first in enumerate(range(start, stop, LANES)):
        trace_flips(tracer, patterns[block], echoes[block], state.changes)
        if not _update(state, first, min(first + LANES, stop)):
            return False
    return True


@inline
def _update(state: _State, start: int, stop: int) -> bool:
    """Learn from the block of patterns whose changes are listed."""
    rule, weights, gradient = state.rule, state.weights, state.gradient
    # Decay touches every weight, so it is applied after each batch, or every so many patterns.
    period = rule.batch_size if rule.batch_size > 1 else max(LANES, len(weights) // 16)
    for lane, index in enumerate(range(start, stop)):
        changes = state.changes.items[lane, : state.changes.sizes[lane]]
        gap = 0.0
        for change in changes:
            gap += _sign(change) * weights[np.uint32(change >> 1)]
        if not gap / 2 <= _DIVERGED:
            return False
        flow = math.exp(min(gap / 2, _STEEPEST))
        state.totals[1] += flow

        if rule.batch_size == 1:
            _track_square(state, flow * flow * len(changes), _MEMORY)
            _add(weights, changes, -_rate(state) * flow)
        else:
            _add(gradient, changes, flow)
        size = index % period + 1
        if size == period or index == state.n_patterns - 1:
            if rule.batch_size > 1:
                _apply_batch(state, size)
            _shrink(weights, rule, _rate(state) * size)
    return True


@inline
def _sign(change: int) -> float:
    """h(x) − h(x′)."""
    return 2.0 * (change & 1) - 1.0


@inline
def _add(target: np.ndarray, changes: np.ndarray, amount: float) -> None:
    for change in changes:
        target[np.uint32(change >> 1)] += amount * _sign(change)


@inline
def _track_square(state: _State, square: float, share: float) -> None:
    state.totals[0] = max(state.totals[0] + share * (square - state.totals[0]), 1e-12)


@inline
def _rate(state: _State) -> float:
    return state.rule.lr / math.sqrt(state.totals[0])


@inline
def _apply_batch(state: _State, size: int) -> None:
    """Step along the batch's summed gradient, whose square over `size` enters the running mean.

    While the patterns' gradients are mostly noise, that equals one pattern's squared gradient. If
    they agree it is larger, which lowers the step size and keeps a large batch from overshooting.
    """
    square = 0.0
    for value in state.gradient:
        square += value * value
    _track_square(state, square / size, 1 - (1 - _MEMORY) ** size)
    rate = _rate(state)
    for feature in range(len(state.weights)):
        state.weights[feature] -= rate * state.gradient[feature]
        state.gradient[feature] = 0.0


@inline
def _shrink(weights: np.ndarray, rule: Rule, amount: float) -> None:
    """The decay, as an implicit step, which cannot overshoot the centre."""
    for feature in range(len(weights)):
        pull = amount * rule.decay[feature]
        weights[feature] = (weights[feature] + pull * rule.centre[feature]) / (1 + pull)
