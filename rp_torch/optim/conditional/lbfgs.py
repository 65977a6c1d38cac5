"""Preconditioned L-BFGS on the penalized likelihood, for many neurons at once.

Each neuron has its own curvature pairs and its own step, and one pass over the data serves all.
Far from the optimum the preconditioner is renewed at each step, which makes it a damped Newton
method. The pairs leave out the penalty, so they stay true when its strength changes.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rp_torch.models.drives.terms import Curvature
from rp_torch.optim.conditional.objective import Objective, Sums

MEMORY = 8
LONGEST_STEP = 4.0  # of any one weight
_FAR = 3e-3  # a step that gains this share of the loss has changed the curvature


class Prior(NamedTuple):
    """The penalty Σ strength · (w − centre)ᵀ Ω (w − centre) / 2."""

    strength: np.ndarray  # [weights, 1]
    centre: np.ndarray  # [weights, neurons]


@dataclass
class Descent:
    """The state of the descent. The last axis of every array runs over the neurons."""

    weights: np.ndarray
    loss: np.ndarray
    gradient: np.ndarray
    variances: np.ndarray
    products: list[np.ndarray]
    reach: np.ndarray  # the share of the full step that is tried
    gain: np.ndarray  # in nats, of the last step or expected of the next, whichever is more
    moves: list[np.ndarray] = field(default_factory=list)
    changes: list[np.ndarray] = field(default_factory=list)  # of the gradient, for each bin


class LBFGS:
    """Steps a `Descent` down an objective under a prior."""

    def __init__(self, objective: Objective, prior: Prior, state: Descent) -> None:
        self.objective, self.prior, self.state = objective, prior, state
        self._factorize()
        self.direction, self.slope = self._direction()

    @staticmethod
    def start(objective: Objective, weights: np.ndarray, last: Descent | None = None) -> Descent:
        """The state at `weights`, with the pairs of the `last` descent if it had the same terms."""
        ones = np.ones(weights.shape[1], np.float32)
        state = Descent(weights, *objective(weights, 2), reach=ones, gain=np.inf * ones)
        if last is not None and last.weights.shape == weights.shape:
            state.moves, state.changes = last.moves, last.changes
        return state

    def step(self) -> None:
        state, n_bins = self.state, self.objective.n_bins
        is_far = -(self.slope * state.reach).sum() / 2 > _FAR * state.loss.sum()
        longest = np.abs(self.direction).max(axis=0).clip(min=1e-20)
        length = state.reach * np.minimum(1, LONGEST_STEP / longest)
        move = length * self.direction
        weights = state.weights + move
        sums = self.objective(weights, 2 if is_far else 1)

        pulls = self._pull(state.weights) + self._pull(weights)
        gain = state.loss - sums.loss - _dot(move, pulls) / 2
        # On a convex function a slope that still falls proves a gain, however the loss is rounded.
        is_better = (gain > 0) | (_dot(move, sums.gradient + self._pull(weights)) < 0)
        if is_far:
            state.moves, state.changes = [], []
        else:
            state.moves = [*state.moves[1 - MEMORY :], move]
            state.changes = [
                *state.changes[1 - MEMORY :],
                (sums.gradient - state.gradient) / n_bins,
            ]
        self._accept(is_better, weights, sums, is_far)
        state.reach = np.where(is_better, np.minimum(1, 2 * state.reach), 0.3 * length)
        self.direction, self.slope = self._direction()
        state.gain = np.maximum(gain * is_better, -self.slope / 2)

    def _accept(self, mask: np.ndarray, weights: np.ndarray, sums: Sums, is_far: bool) -> None:
        state = self.state
        state.weights = np.where(mask, weights, state.weights)
        state.loss = np.where(mask, sums.loss, state.loss)
        state.gradient = np.where(mask, sums.gradient, state.gradient)
        if is_far:
            state.variances = np.where(mask, sums.variances, state.variances)
            pairs = zip(sums.products, state.products, strict=True)
            state.products = [np.where(mask, new, old) for new, old in pairs]
            self._factorize()

    def _pull(self, weights: np.ndarray) -> np.ndarray:
        """The penalty's gradient."""
        return self._stiffness(weights - self.prior.centre)

    def _stiffness(self, move: np.ndarray) -> np.ndarray:
        pairs = zip(self.objective.terms, self.objective.blocks, strict=True)
        parts = [term.penalty(move[block]) for term, block in pairs]
        return self.prior.strength * np.concatenate([move[:1], *parts])

    def _factorize(self) -> None:
        state, objective, strength = self.state, self.objective, self.prior.strength
        self.total = state.variances[0] + strength[0]
        self.means = state.variances[1:] / self.total
        self.solvers = [
            term.preconditioner(Curvature(self.total, state.variances[b], second), strength[b])
            for term, b, second in zip(
                objective.terms, objective.blocks, state.products, strict=True
            )
        ]

    def _solve(self, gradient: np.ndarray) -> np.ndarray:
        """Centring each neuron's features parts the intercept from the terms."""
        step = gradient.copy()
        step[1:] -= self.means * gradient[0]
        for solve, block in zip(self.solvers, self.objective.blocks, strict=True):
            step[block] = solve(step[block])
        step[0] = gradient[0] / self.total - _dot(self.means, step[1:])
        return step

    def _direction(self) -> tuple[np.ndarray, np.ndarray]:
        """The two-loop recursion (Nocedal, 1980): the next step, and the slope along it."""
        state = self.state
        gradient = state.gradient + self._pull(state.weights)
        rest, pairs = gradient.copy(), []
        for move, per_bin in zip(state.moves[::-1], state.changes[::-1], strict=True):
            change = self.objective.n_bins * per_bin + self._stiffness(move)
            bend = _dot(move, change)
            inverse = np.where(bend > 1e-6, 1 / bend.clip(min=1e-6), 0)
            share = inverse * _dot(move, rest)
            rest -= share * change
            pairs.append((move, change, inverse, share))
        step = self._solve(rest)
        if pairs:
            _, change, inverse, _ = pairs[0]
            ratio = inverse * _dot(change, self._solve(change))
            step /= np.where(ratio > 0, ratio.clip(0.3, 30), 1)
        for move, change, inverse, share in pairs[::-1]:
            step += (share - inverse * _dot(change, step)) * move
        return -step, -_dot(gradient, step)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("wi,wi->i", a, b)
