"""The echo rule's updates, which touch only the features that an echo changes."""

import math
from typing import NamedTuple

import numpy as np

from rp_torch.kernels.changes import Lists, Tracer, list_differences, new_lists, trace_flips
from rp_torch.kernels.lanes import LANES
from rp_torch.kernels.runtime import inline, kernel

_MEMORY = 1e-4  # the share of one pattern in the running mean of the squared gradient
_STEEPEST = 20.0  # the exponent of the flow is capped here
_HOPELESS = 40.0  # and past this, the readout has diverged


class Rule(NamedTuple):
    """The settings of a run of updates."""

    lr: float
    batch_size: int
    decay: np.ndarray  # [features]: each pattern adds decay · (λ − centre) to the gradient
    centre: np.ndarray  # [features]


class _Run(NamedTuple):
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
        self._run = _Run(rule, n_patterns, weights, self.gradient, totals, new_lists(len(weights)))

    @property
    def mean_square(self) -> float:
        return float(self._run.totals[0])

    @property
    def mean_flow(self) -> float:
        return float(self._run.totals[1]) / max(self.n_seen, 1)

    def learn(self, features: np.ndarray, echoed: np.ndarray, size: int) -> bool:
        """From the features `[blocks, features]` of `size` patterns and of their echoes."""
        self.n_seen += size
        return _learn(self._run, features, echoed, self.n_seen - size, self.n_seen)

    def trace(self, tracer: Tracer, patterns: np.ndarray, echoes: np.ndarray, size: int) -> bool:
        """From `size` patterns `[blocks, neurons]` and their echoes, which is faster."""
        self.n_seen += size
        return _trace(self._run, tracer, patterns, echoes, self.n_seen - size, self.n_seen)


@kernel
def _learn(run: _Run, features: np.ndarray, echoed: np.ndarray, start: int, stop: int) -> bool:
    for block, first in enumerate(range(start, stop, LANES)):
        list_differences(features[block], echoed[block], run.changes)
        if not _update(run, first, min(first + LANES, stop)):
            return False
    return True


@kernel
def _trace(
    run: _Run, tracer: Tracer, patterns: np.ndarray, echoes: np.ndarray, start: int, stop: int
) -> bool:
    for block, first in enumerate(range(start, stop, LANES)):
        trace_flips(tracer, patterns[block], echoes[block], run.changes)
        if not _update(run, first, min(first + LANES, stop)):
            return False
    return True


@inline
def _update(run: _Run, start: int, stop: int) -> bool:
    """Learn from the block of patterns whose changes are listed."""
    rule, weights, gradient = run.rule, run.weights, run.gradient
    # Decay touches every weight, so it comes in bulk: after each batch, or now and then.
    period = rule.batch_size if rule.batch_size > 1 else max(LANES, len(weights) // 16)
    for lane, index in enumerate(range(start, stop)):
        changes = run.changes.items[lane, : run.changes.sizes[lane]]
        gap = 0.0
        for change in changes:
            gap += _sign(change) * weights[np.uint32(change >> 1)]
        if not gap / 2 <= _HOPELESS:
            return False
        flow = math.exp(min(gap / 2, _STEEPEST))
        run.totals[1] += flow

        if rule.batch_size == 1:
            _remember(run, flow * flow * len(changes), _MEMORY)
            _add(weights, changes, -_rate(run) * flow)
        else:
            _add(gradient, changes, flow)
        size = index % period + 1
        if size == period or index == run.n_patterns - 1:
            if rule.batch_size > 1:
                _apply_batch(run, size)
            _shrink(weights, rule, _rate(run) * size)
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
def _remember(run: _Run, square: float, share: float) -> None:
    run.totals[0] = max(run.totals[0] + share * (square - run.totals[0]), 1e-12)


@inline
def _rate(run: _Run) -> float:
    return run.rule.lr / math.sqrt(run.totals[0])


@inline
def _apply_batch(run: _Run, size: int) -> None:
    """The squared sum over `size` is one pattern's square while the batch is mostly noise.

    Where the patterns agree it is larger, which keeps a large batch from overshooting.
    """
    square = 0.0
    for value in run.gradient:
        square += value * value
    _remember(run, square / size, 1 - (1 - _MEMORY) ** size)
    rate = _rate(run)
    for feature in range(len(run.weights)):
        run.weights[feature] -= rate * run.gradient[feature]
        run.gradient[feature] = 0.0


@inline
def _shrink(weights: np.ndarray, rule: Rule, amount: float) -> None:
    """The decay, as an implicit step, which cannot overshoot the centre."""
    for feature in range(len(weights)):
        pull = amount * rule.decay[feature]
        weights[feature] = (weights[feature] + pull * rule.centre[feature]) / (1 + pull)
