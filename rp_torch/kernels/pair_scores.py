"""What each bin says about the coupling of each pair, given all the other neurons.

Given the rest, neurons i and j have a 2 × 2 table with the weights 1, a, b and a b / w. Here a is
the odds of i while j is silent, b the odds of j while i is silent, and w = exp(−coupling).
"""

import numpy as np

from rp_torch.kernels.runtime import in_parallel, kernel


def pair_scores(
    x: np.ndarray, odds: np.ndarray, silenced: np.ndarray, couplings: np.ndarray
) -> np.ndarray:
    """Four sums over the bins, `float32 [4, neurons, neurons]`, above the diagonal.

    They are the efficient score of the coupling and its information, and then the product of the
    two neurons' residuals and its variance if they are not coupled.

    Args:
        x: patterns `[bins, neurons]`.
        odds: of each neuron given the others, `float32 [bins, neurons]`.
        silenced: the same with one spike taken away, a row for each of `np.nonzero(x)`.
    """
    n, starts = x.shape[1], np.r_[0, x.sum(1, dtype=np.int64).cumsum()]
    neurons, sums = np.ascontiguousarray(np.nonzero(x)[1]), np.zeros((4, n, n), np.float32)
    w = np.exp(-couplings, dtype=np.float32)
    bins = x.astype(np.float32), np.vstack([silenced, odds]), starts, neurons
    # Pairing a short row of the triangle with a long one gives every thread the same work.
    rows = np.argsort(np.minimum(np.arange(n), np.arange(n)[::-1]), kind="stable")
    in_parallel(lambda part: _add(*bins, rows[part], w, np.empty(n, np.float32), sums), n)
    return sums


@kernel
def _add(
    x: np.ndarray,
    odds: np.ndarray,
    starts: np.ndarray,
    neurons: np.ndarray,
    rows: np.ndarray,
    ws: np.ndarray,
    own: np.ndarray,
    sums: np.ndarray,
) -> None:
    n, one = np.uint64(x.shape[1]), np.float32(1)
    for i in rows:
        first = np.uint64(i + 1)  # with unsigned indices the loops below are vectorized
        for t in range(len(x)):
            row, x_i = starts[-1] + t, x[t, i]
            own[first:] = odds[row, i]
            for spike in range(starts[t], starts[t + 1]):
                own[neurons[spike]] = odds[spike, i]
                row = spike if neurons[spike] == i else row
            for j in range(first, n):
                a, b, w, x_j = own[j], odds[row, j], ws[i, j], x[t, j]
                product = (x_i - (one - x_i) * a) * (x_j - (one - x_j) * b)
                both, ab = x_i * x_j, a * b
                scale, apart = one / (w + a + b + ab), one / (one + a + b + ab)
                sums[0, i, j] += product * scale * (one - both + both * w)
                sums[1, i, j] += ab * scale * w / (w * (one + a + b) + ab)
                sums[2, i, j] += product * apart
                sums[3, i, j] += ab * apart * apart
