"""The search for projections that fire at one rate in the data and at another in the model.

Adding a feature with rate p in the data and q in the model, and fitting its weight alone, raises
the mean log-likelihood by the divergence p log(p / q) + (1 − p) log((1 − p) / (1 − q)) (Della
Pietra, Della Pietra and Lafferty, 1997). Candidates climb that gain on one part of the data, and
are judged by it on another.
"""

import heapq
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import logit, rel_entr

from rp_torch.kernels import bits
from rp_torch.kernels.candidates import soft_counts
from rp_torch.kernels.form import Form
from rp_torch.kernels.lanes import LANES, aligned
from rp_torch.kernels.runtime import in_parallel

_STEPS = 40
_BATCH = 8192  # patterns of the data, and of the model, in a step
_RATE = 0.2
_GRID = 8  # weights are rounded to multiples of one over this, and stored as whole numbers
_START = 0.5  # the weight of each input, at first


class Candidates(NamedTuple):
    matrix: sparse.csr_array  # [candidates, neurons]
    theta: np.ndarray
    excess: np.ndarray  # the rate in the data less that in the model, where they were searched


def gain(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Nats per pattern from moving a feature's rate in the model from q to the data's p."""
    return rel_entr(p, q) + rel_entr(1 - p, 1 - q)


def shrunk(rate: np.ndarray, floor: float) -> np.ndarray:
    """A rate with pseudocounts, which keep a few coincidences from looking like a large gain."""
    return (rate + floor) / (1 + 2 * floor)


def search(
    data: sparse.csr_array,
    sample: sparse.csr_array,
    n_candidates: int,
    indegree: int,
    floor: float,
    rng: np.random.Generator,
) -> Candidates:
    """At least `n_candidates` projections that tell shuffled `data` from the model's `sample`."""
    generators = rng.spawn(bits.n_blocks(n_candidates))
    parts = in_parallel(
        lambda part: [_climb(data, sample, indegree, floor, own) for own in generators[part]],
        len(generators),
    )
    matrices, thetas, excesses = zip(*(panel for part in parts for panel in part), strict=True)
    return Candidates(
        sparse.vstack(matrices, format="csr"), np.concatenate(thetas), np.concatenate(excesses)
    )


def _start(data: sparse.csr_array, indegree: int, rng: np.random.Generator) -> np.ndarray:
    """64 candidates that each look for a share of the spikes of one pattern."""
    ends = rng.integers(max(data.nnz, 1), size=LANES)  # so patterns are drawn by their spikes
    rows = np.minimum(np.searchsorted(data.indptr, ends, "right"), data.shape[0]) - 1
    weights = aligned((data.shape[1] + 1, LANES), np.float32)
    weights[:-1] = _START * data[rows].toarray().T
    spikes = np.count_nonzero(weights, axis=0)
    weights[-1] = -_START * (1.5 + spikes * rng.uniform(0.1, 0.4, LANES))
    return weights


def _climb(
    data: sparse.csr_array,
    sample: sparse.csr_array,
    indegree: int,
    floor: float,
    rng: np.random.Generator,
) -> Candidates:
    """Ascend the gain of 64 softened candidates, while cutting their weakest inputs."""
    n = data.shape[1]
    weights = _start(data, indegree, rng)
    velocity, square = np.zeros((2, *weights.shape), np.float32)
    excess = np.zeros(LANES)
    for step in range(_STEPS):
        progress = step / (_STEPS - 1)
        (p, dp), (q, dq) = (_batch(patterns, weights, floor, rng) for patterns in (data, sample))
        excess += progress * (p - q)
        dp *= logit(p) - logit(q)
        dq *= (p - q) / (q * (1 - q))
        gradient = dp - dq
        gradient /= np.abs(dp[-1]) + np.abs(dq[-1]) + 1e-12
        velocity += 0.4 * (gradient - velocity)
        square += max(0.1, 1 / (step + 1)) * (gradient * gradient - square)
        scale = np.sqrt(square)
        scale += 0.1 * scale.max(0) + 1e-12  # Adam, but slow for neurons that hardly matter
        weights += _RATE * min(1.0, 2.1 - 2 * progress) * velocity / scale
        if (kept := round(indegree * max(1, 4 - 5 * progress))) < n:
            size = np.abs(weights[:-1])
            weights[:-1] *= size > np.partition(size.T.copy(), n - kept - 1)[:, n - kept - 1]
    whole = np.rint(_GRID * weights[:-1].T).astype(float)
    return Candidates(sparse.csr_array(whole), np.floor(-_GRID * weights[-1]) + 0.5, excess)


def _batch(
    patterns: sparse.csr_array, weights: np.ndarray, floor: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    size = min(_BATCH, patterns.shape[0])
    first = rng.integers(patterns.shape[0] - size + 1)
    counts, gradient = soft_counts(patterns, slice(first, first + size), weights)
    gradient /= size
    return shrunk(counts / size, floor), gradient


def choose(
    candidates: Candidates,
    data: np.ndarray,
    sample: np.ndarray,
    most: int,
    floor: float,
    least_gain: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The best candidates, and their gains, on packed `data` and `sample` that no search has seen.

    Each choice reweights the sample as if its feature had been fitted, which takes the gain away
    from the candidates that resemble it.
    """
    form = Form.of_units(candidates.matrix, candidates.theta)
    p = shrunk(bits.count(form.features(data)) / (LANES * len(data)), floor)
    fires = np.ascontiguousarray(form.features(sample).T)
    mass = np.full(LANES * len(sample), 1 / (LANES * len(sample)))

    queue = [(-np.inf, index) for index in range(len(p))]
    chosen: dict[int, float] = {}
    while queue and len(chosen) < most:
        _, index = heapq.heappop(queue)
        q = shrunk(bits.transposed_times(fires[index][:, None], mass)[0], floor)
        value = float(gain(p[index], q)) if (p[index] - q) * candidates.excess[index] > 0 else 0.0
        if value < least_gain:
            continue
        if queue and value < -queue[0][0]:  # gains mostly fall, so only the leader is updated
            heapq.heappush(queue, (-value, index))
            continue
        chosen[index] = value
        on = np.unpackbits(fires[index].view(np.uint8), bitorder="little").view(bool)
        mass[on] *= np.exp(logit(p[index]) - logit(q))
        mass /= mass.sum()
    return np.array(list(chosen), int), np.array(list(chosen.values()))
