"""The decoder's compiled loops, whose inner ones run along the grid."""

import math

import numpy as np

from rp_torch.kernels.runtime import inline, kernel

_LEAST = np.float32(1e-20)  # no probability falls below it, into slow denormal numbers


@kernel
def sum_softplus(gains: np.ndarray, odds: np.ndarray, work: np.ndarray, out: np.ndarray) -> None:
    """out[t, g] += Σ_i log(1 + gains[t, i] · odds[i, g]), as the log of a product.

    The last column of `odds` holds each row's largest, which tells when the product could overflow.
    """
    n_neurons, n_points = len(odds), out.shape[1]
    for t in range(len(gains)):
        work[:] = 1.0
        for i in range(n_neurons):
            gain, row = gains[t, i], odds[i]
            for g in range(n_points + 1):
                work[g] *= 1.0 + gain * row[g]
            if work[n_points] > 1e200 or i == n_neurons - 1:
                for g in range(n_points):
                    out[t, g] += math.log(work[g])
                work[:] = 1.0


@inline
def _carry(moves: tuple, vector: np.ndarray, spare: np.ndarray, is_back: bool) -> None:
    """vector ← vector @ M, or M @ vector, for M the product of matrices stored by diagonals."""
    ends, offsets, diagonals = moves
    n, first = len(vector), 0
    for end in ends:  # they act on different axes, so their order does not matter
        spare[:] = 0
        for k in range(first, end):
            low, high = max(0, -offsets[k]), min(n, n - offsets[k])
            weights, shift = diagonals[k, low:high], offsets[k]
            if is_back:
                source, target = vector[low + shift : high + shift], spare[low:high]
            else:
                source, target = vector[low:high], spare[low + shift : high + shift]
            for g in range(len(weights)):
                target[g] += weights[g] * source[g]
        for g in range(n):
            vector[g] = spare[g]
        first = end


@inline
def _predict(
    moves: tuple, prior: np.ndarray, jump: np.float32, belief: np.ndarray, work: np.ndarray
) -> None:
    """work[0] ← the belief about the next bin."""
    ahead, stay = work[0], np.float32(1) - jump
    for g in range(len(prior)):
        ahead[g] = belief[g]
    _carry(moves, ahead, work[1], False)
    for g in range(len(prior)):
        ahead[g] = stay * ahead[g] + jump * prior[g]


@inline
def _weigh(belief: np.ndarray, weights: np.ndarray) -> None:
    """belief ← belief · weights, normalized."""
    total = 0.0
    for g in range(len(belief)):
        total += np.float64(belief[g]) * weights[g]
    scale = 1 / total
    for g in range(len(belief)):
        belief[g] = max(belief[g] * scale * weights[g], _LEAST)


@kernel
def advance(
    moves: tuple,
    prior: np.ndarray,
    jump: np.float32,
    earlier: np.ndarray,
    belief: np.ndarray,
    work: np.ndarray,
) -> None:
    """One bin of `forward`, which leaves in work[0] the belief before that bin's evidence."""
    _predict(moves, prior, jump, earlier, work)
    _weigh(belief, work[0])


@kernel
def forward(
    moves: tuple, prior: np.ndarray, jumps: np.ndarray, beliefs: np.ndarray, work: np.ndarray
) -> None:
    """Turn likelihoods into p(point | this bin and earlier ones). Bin 0 must have a jump of 1."""
    for t in range(len(beliefs)):
        if jumps[t] == 1:
            _weigh(beliefs[t], prior)
        else:
            _predict(moves, prior, jumps[t], beliefs[t - 1], work)
            _weigh(beliefs[t], work[0])


@kernel
def backward(
    moves: tuple, prior: np.ndarray, jumps: np.ndarray, beliefs: np.ndarray, work: np.ndarray
) -> None:
    """Turn the result of `forward` into p(point | all bins), which needs no likelihood again."""
    ratio = work[0]
    for t in range(len(beliefs) - 1, 0, -1):
        jump, later, landed = jumps[t], beliefs[t], np.float32(0)
        if jump == 1:
            continue
        _predict(moves, prior, jump, beliefs[t - 1], work)
        for g in range(len(prior)):
            ratio[g] = later[g] / ratio[g]
        for g in range(len(prior)):
            landed += prior[g] * ratio[g]
        _carry(moves, ratio, work[1], True)
        for g in range(len(prior)):
            ratio[g] = (np.float32(1) - jump) * ratio[g] + jump * landed
        _weigh(beliefs[t - 1], ratio)
