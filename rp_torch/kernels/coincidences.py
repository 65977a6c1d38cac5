"""Each neuron's most strongly correlated partners, without a table of all pairs."""

import numpy as np
from scipy import sparse

from rp_torch.kernels.runtime import kernel

Lists = tuple[np.ndarray, np.ndarray]  # row r holds items[starts[r] : starts[r + 1]]


def most_correlated(
    trains: sparse.csr_array,
    own: np.ndarray,
    spikes: sparse.csr_array,
    rates: np.ndarray,
    size: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The `size` neurons of `spikes [patterns, neurons]` most correlated with each train.

    Correlations of either sign count. Each of `trains [trains, patterns]` skips its `own` neuron.
    Returns those neurons and the patterns in which they fire with the train, each `[trains, size]`.
    """
    rates = rates.astype(np.float32)
    scale = np.maximum(rates * (1 - rates), 1e-12) ** -0.5
    found, both = np.zeros((2, len(own), size), np.int64)
    scratch = np.zeros(len(rates), np.int32), np.empty(size, np.float32)
    if size:
        _scan(_lists(trains), own, _lists(spikes), rates, scale, *scratch, found, both)
    return found, both


def _lists(matrix: sparse.csr_array) -> Lists:
    # Unsigned indices need no check for a negative value.
    return matrix.indptr.astype(np.int64), matrix.indices.view(f"u{matrix.indices.itemsize}")


@kernel
def _scan(
    trains: Lists,
    own: np.ndarray,
    spikes: Lists,
    rates: np.ndarray,
    scale: np.ndarray,
    counts: np.ndarray,
    scores: np.ndarray,
    found: np.ndarray,
    both: np.ndarray,
) -> None:
    (train_starts, times), (starts, neurons) = trains, spikes
    for row in range(len(own)):
        for time in times[train_starts[row] : train_starts[row + 1]]:
            for neuron in neurons[starts[time] : starts[np.int64(time) + 1]]:
                counts[neuron] += 1
        n_spikes, weakest = np.float32(train_starts[row + 1] - train_starts[row]), np.float32(-1)
        for at in range(len(scores)):
            scores[at] = weakest
        for neuron in range(len(counts)):
            score = abs(np.float32(counts[neuron]) - n_spikes * rates[neuron]) * scale[neuron]
            if score > weakest and neuron != own[row]:  # insert it into the sorted list
                at = len(scores) - 1
                while at and scores[at - 1] < score:
                    scores[at], found[row, at] = scores[at - 1], found[row, at - 1]
                    at -= 1
                scores[at], found[row, at] = score, neuron
                weakest = scores[-1]
        for at in range(len(scores)):
            both[row, at] = counts[found[row, at]]
        for neuron in range(len(counts)):
            counts[neuron] = 0
