"""Fixed projections that are chosen for a recording.

In a large population, random projections have two weaknesses: none of them constrains a single
neuron's rate, and a few neurons drawn from a thousand are hardly ever correlated. So this wiring
adds projections for the rates, for the spike count, for groups of neurons that are correlated
either way, and for the principal components. All of them are still thresholds on weighted sums.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import rel_entr

from rp_torch.data import Raster
from rp_torch.data.redundancy import redundancy
from rp_torch.kernels.runtime import one_blas_thread
from rp_torch.nn.drawing import draw_projections
from rp_torch.nn.partners import Partners, find_partners

FEW_NEURONS = 64  # up to this size, a random group often enough holds correlated neurons
THETA = 0.5  # of every group: the random projections' default, so that pruning can swap the two
_STEP = 2.0**-7  # the weight of a gated group's partner
_SYNAPSES = 32_000  # of all the groups, by default; a sweep takes time in proportion
_COUNT_SYNAPSES = 2**18
_COMPONENTS, _QUANTILES, _COMPONENT_SYNAPSES = 6, 10, 6000
_SAMPLE = 512  # patterns, from which the thresholds of groups are set
_LISTED, ALL_PAIRS = 32, 128  # partners; up to so many neurons, all of the others are listed
_NEAR = 24  # the partners among which a local projection is drawn


class Motif(NamedTuple):
    """A projection for each neuron, over it and its partners of these `ranks` (0 is the closest).

    It counts the partners that are in the state which goes with the neuron's firing: on for a
    positive correlation, and off for a negative one. It fires if the count, with the neuron itself,
    reaches the level that divides the data most evenly, plus `extra`. In sparse data that level is
    1: "any of them". If `gated`, the neuron must fire itself, and only the partners are counted.
    """

    ranks: range
    extra: int = 0
    gated: bool = False


def _pairs(ranks: range) -> list[Motif]:
    return [Motif(range(rank, rank + 1), gated=True) for rank in ranks]


# In order of the likelihood gained per synapse. The feature "any of a group" saturates, so unlike
# pairwise couplings it cannot drive runaway activity.
MOTIFS = (
    Motif(range(4), gated=True),
    Motif(range(5)),
    *_pairs(range(1)),
    Motif(range(2)),
    Motif(range(12)),
    *_pairs(range(1, 4)),
    Motif(range(_LISTED)),
    Motif(range(16), 1, gated=True),
    *_pairs(range(4, 24)),
    Motif(range(12), 1),
    *_pairs(range(24, ALL_PAIRS)),
)


class Draw(NamedTuple):
    """How random projections are drawn."""

    indegree: float
    theta: float
    weights: str
    rng: np.random.Generator

    def among(self, n_neurons: int, size: int) -> sparse.csr_array:
        theta = np.full(size, self.theta)
        return draw_projections(n_neurons, theta, self.indegree, self.weights, self.rng)


class DataWiring(NamedTuple):
    """Weights `[projections, neurons]` and thresholds: rates, then counts, and then the others."""

    matrix: sparse.csr_array
    theta: np.ndarray
    n_rates: int
    n_counts: int


def wire_from_data(raster: Raster, n_projections: int | None, draw: Draw) -> DataWiring:
    """The wiring of `RPCircuit.from_data`."""
    patterns, n = raster.patterns.numpy(), raster.n_neurons
    levels, own = _count_levels(patterns), np.arange(n)
    if n_projections is not None and n_projections < n + len(levels):
        size = n_projections - n if n_projections >= n else min(len(levels), n_projections // 2 + 1)
        levels = levels[np.linspace(0, len(levels) - 1, size).round().astype(int)]
        own = np.sort(_unusual_first(patterns)[: n_projections - size])
    room = None if n_projections is None else n_projections - len(own) - len(levels)

    partners = find_partners(patterns, n if n <= ALL_PAIRS else _LISTED)
    groups = group_projections(partners, patterns, room)
    groups = sparse.vstack([groups, _components(patterns)], format="csr")[:room]
    if room is None:
        # Random projections help in small, correlated populations with enough data. Less data is
        # enough where a neuron and its closest partners share a lot of information.
        shared = partners.information[:, :_LISTED].sum(1).mean() / 2
        enough = len(raster) / redundancy(raster) / 20 * max(1, shared)
        most = min(40 * n, 2000, enough) * min(1, 200 / n) ** 2
        n_random = 1 + int(most * np.mean(partners.n_real > 0))
    else:
        n_random = room - groups.shape[0]

    rows = [
        sparse.eye_array(n, format="csr")[own],
        sparse.csr_array(np.ones((len(levels), n))),
        groups,
        _local(partners, n_random // 2, draw),
        draw.among(n, n_random - n_random // 2),
    ]
    theta = np.r_[
        np.full(len(own), THETA),
        levels - 0.5,
        np.full(groups.shape[0], THETA),
        np.full(n_random, draw.theta),
    ]
    return DataWiring(sparse.vstack(rows, format="csr"), theta, len(own), len(levels))


def group_projections(
    partners: Partners, patterns: np.ndarray, most: int | None = None
) -> sparse.csr_array:
    """The `MOTIFS` of the neurons that have the partners for them, each once. They fire at `THETA`.

    There are at most `most`, or by default as many as can be sampled quickly.
    """
    (n, n_listed), n_real = partners.neurons.shape, partners.n_real
    sample = patterns[:: 1 + len(patterns) // _SAMPLE].T.astype(np.int8, order="C")
    found, n_synapses = [sparse.csr_array((0, n))], 0
    seen: set[bytes] = set()
    for motif in MOTIFS:
        if (ranks := motif.ranks).stop > n_listed:
            continue
        neurons = np.flatnonzero(n_real > ranks[len(ranks) // 2])
        neurons = neurons[np.argsort(-partners.information[neurons, ranks[-1]], kind="stable")]
        inputs = np.c_[neurons, partners.neurons[neurons][:, ranks]]
        weights = _weights(motif, inputs, partners.signs[neurons][:, ranks], sample)
        matrix = _rows(inputs, weights, n).sorted_indices()
        # Neurons that are each other's partners share a projection.
        keys = np.hstack([part.reshape(inputs.shape) for part in (matrix.indices, matrix.data)])
        rows = {key.tobytes(): index for index, key in enumerate(keys)}
        matrix = matrix[[index for key, index in rows.items() if key not in seen]]
        seen.update(rows)
        if most is None and (n_synapses := n_synapses + matrix.nnz) > _SYNAPSES and len(found) > 1:
            break
        found.append(matrix)
    return sparse.vstack(found, format="csr")[:most]


def _weights(motif: Motif, inputs: np.ndarray, signs: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """For `inputs [projections, 1 + partners]`, the weights that make `motif` fire at `THETA`."""
    if motif.gated and len(motif.ranks) == 1:  # the readout gives a pair its sign
        return np.full(inputs.shape, THETA)
    signs = np.c_[np.full(len(signs), not motif.gated, np.int8), signs]
    sums = np.sort(_rows(inputs, signs, len(sample)) @ sample, axis=1)
    median = sums[:, [sums.shape[1] // 2]]
    above, below = (side.sum(1, keepdims=True) for side in (sums > median, sums < median))
    least = median.astype(int) + (above >= below) + motif.extra
    if motif.gated:
        return np.c_[THETA - (least - 1) * _STEP, signs[:, 1:] * _STEP]
    return _at_theta(signs, least - 0.5)


def _at_theta(weights: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Rows of whole weights, scaled so that their `cuts [rows, 1]` fall at `THETA`, within 0.2%.

    Silence is always below `THETA`, so a negative cut gives the complementary projection.
    """
    fraction, exponent = np.frexp(THETA / cuts)
    return weights * np.ldexp(np.round(fraction * 512), exponent - 9)


def _rows(inputs: np.ndarray, weights: np.ndarray, n_neurons: int) -> sparse.csr_array:
    starts = np.arange(len(inputs) + 1) * inputs.shape[1]
    return sparse.csr_array((weights.ravel(), inputs.ravel(), starts), (len(inputs), n_neurons))


def _components(patterns: np.ndarray) -> sparse.csr_array:
    """Projections that cut the leading principal components at their quantiles, at `THETA`.

    They hold correlations that are spread too thinly over many pairs for any group to show them.
    Each reads every neuron, so a large population has none.
    """
    n = patterns.shape[1]
    if not (size := min(_COMPONENTS, _COMPONENT_SYNAPSES // (_QUANTILES * n))):
        return sparse.csr_array((0, n))
    x = patterns[:: 1 + patterns.size // 2**22].astype(float)
    sd = x.std(0) + 0.05  # so that a neuron that hardly fires does not take all of the weight
    scores = (x - x.mean(0)) / sd
    with one_blas_thread():
        values, vectors = np.linalg.eigh(scores.T @ scores / len(x))
    by_chance = (1 + np.sqrt(n / len(x))) ** 2  # the largest eigenvalue of independent neurons
    axes = vectors.T[values > by_chance][::-1][:size] / sd
    axes = np.round(15 * axes / np.abs(axes).max(1, keepdims=True))
    shares = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    cuts = [np.unique(np.quantile(x @ axis, shares, method="lower")) + 0.5 for axis in axes]
    weights = np.repeat(axes, [len(each) for each in cuts], axis=0)
    return sparse.csr_array(_at_theta(weights, np.concatenate([[], *cuts])[:, None]))


def _count_levels(patterns: np.ndarray) -> np.ndarray:
    """The K of the projections [Σ x ≥ K].

    Within the data's range there is one for every count, or none if those are too many: chains
    could not climb coarser steps. Ever wider steps above it keep activity from running away.
    """
    n, counts = patterns.shape[1], patterns.sum(1, dtype=np.int64)
    within = np.arange(counts.min() + 1, counts.max() + 1)
    beyond = counts.max() + max(1, int(counts.std() / 8)) * 2 ** np.arange(n.bit_length())
    levels = np.r_[within if len(within) * n <= _COUNT_SYNAPSES else within[:0], beyond]
    return levels[(levels <= n) & (n > 1)]


def _unusual_first(patterns: np.ndarray) -> np.ndarray:
    """The neurons, in falling order of their rate's divergence from the population's mean rate."""
    rates = patterns.mean(0)
    loss = rel_entr(rates, rates.mean()) + rel_entr(1 - rates, 1 - rates.mean())
    return np.argsort(-loss, kind="stable")


def _local(partners: Partners, size: int, draw: Draw) -> sparse.csr_array:
    """Random projections, each drawn among one neuron and its closest partners."""
    n = len(partners.neurons)
    near = np.c_[np.arange(n), partners.neurons[:, :_NEAR]][
        np.resize(draw.rng.permutation(n), size)
    ]
    drawn = draw.among(near.shape[1], size).tocoo()
    return sparse.csr_array((drawn.data, (drawn.row, near[drawn.row, drawn.col])), (size, n))
