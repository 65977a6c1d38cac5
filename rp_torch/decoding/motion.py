"""How a covariate goes from one bin to the next: by a small step, or now and then by a jump."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from rp_torch.data import Raster
from rp_torch.decoding.grid import Categories, Grid, Lattice
from rp_torch.kernels.decoding import backward, forward

_LAGS = (8, 1, 64)  # movement has momentum, so the step that fits depends on the time scale
_LOWEST = np.float32(np.log(1e-20))  # a lower log-likelihood would lead to slow denormal numbers
_BRIDGED = 4  # lost frames in a row
_ANYWHERE = 0.1  # of the prior is uniform, for the places that training missed


@dataclass(frozen=True)
class Motion:
    """A Markov chain on a grid.

    Attributes:
        prior: `[points]`, where a segment starts and a jump lands.
        jump: the probability of a jump in a bin.
        step: on a lattice, the SD of a step along each axis, in cells.
        transitions: among categories, rows of `[from, to, count]`.
    """

    prior: list[float]
    jump: float
    step: list[float]
    transitions: list[list[int]]

    @cached_property
    def is_unvisited(self) -> np.ndarray:
        """A mask `[points]` of those whose prior is little more than its uniform part."""
        return np.array(self.prior) < 1.5 * _ANYWHERE / len(self.prior)

    @property
    def occupancy(self) -> np.ndarray:
        """The prior without its uniform part, `[points]`."""
        return (np.array(self.prior) - _ANYWHERE / len(self.prior)) / (1 - _ANYWHERE)

    def infer(self, grid: Grid, beliefs: np.ndarray, starts: np.ndarray, causal: bool) -> None:
        """Turn likelihoods `float32 [bins, points]` into posteriors, in place: forward–backward.

        Nothing is carried into the bins of the mask `starts`.
        """
        jumps = np.where(starts, 1, self.jump).astype(np.float32)
        chain = *self.arrays(grid), jumps
        work = np.empty((2, len(grid)), np.float32)
        forward(*chain, beliefs, work)
        if not causal:
            backward(*chain, beliefs, work)

    def arrays(self, grid: Grid) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        """The step and the prior, as the compiled loops take them."""
        return _by_diagonals(self.matrices(grid)), np.array(self.prior, np.float32)

    def matrices(self, grid: Grid) -> list[sparse.coo_array]:
        """Matrices `[from, to]` whose product is the step."""
        if isinstance(grid, Categories):
            start, end, counts = np.array(self.transitions).T
            shares = counts / np.bincount(start, counts)[start]
            return [sparse.coo_array((shares, (start, end)), (len(grid), len(grid)))]
        matrices = []
        for k, matrix in enumerate(grid.diffusion(self.step)):
            before, after = (math.prod(part) for part in (grid.shape[:k], grid.shape[k + 1 :]))
            along = sparse.kron(sparse.eye_array(before), sparse.coo_array(matrix), "coo")
            matrices.append(sparse.kron(along, sparse.eye_array(after), "coo"))
        return matrices


def depth_in(raster: Raster) -> np.ndarray:
    """How many bins the chain has passed before each, `[patterns]`.

    It starts anew in each segment, but steps over a few bins that lacked a covariate.
    """
    whole, places = raster.unbroken()
    starts = np.r_[True, (np.diff(whole.runs[places]) > 0) | (np.diff(places) > 1 + _BRIDGED)]
    rows = np.arange(len(raster))
    return rows - np.maximum.accumulate(rows * starts)


def to_likelihoods(scores: np.ndarray, weight: float) -> None:
    """Turn float32 log-likelihoods, none above 0, into likelihoods to this power, in place."""
    scores *= np.float32(weight)
    np.exp(np.maximum(scores, _LOWEST, out=scores), out=scores)


def learn_motions(grid: Grid, values: np.ndarray, depth: np.ndarray) -> list[Motion]:
    """The chains that may describe `values [bins, dimensions]`, the likeliest first.

    `depth` counts the bins before each in its segment.
    """
    index, follows = grid.nearest(values), depth[1:] > 0
    occupancy = np.bincount(index[index >= 0], minlength=len(grid)) / np.count_nonzero(index >= 0)
    if isinstance(grid, Lattice):
        occupancy = grid.blurred(occupancy[None], 2)[0]
    prior = ((1 - _ANYWHERE) * occupancy + _ANYWHERE / len(grid)).tolist()
    if isinstance(grid, Lattice):
        jump, steps = _learn_steps(grid, values, depth)
        return [Motion(prior, jump, step, []) for step in steps]

    pairs = np.c_[index[:-1], index[1:]][follows]
    pairs, counts = np.unique(pairs[(pairs >= 0).all(1)], axis=0, return_counts=True)
    jump = (np.count_nonzero(counts == 1) + 1) / (counts.sum() + 1)  # of a new pair: Good–Turing
    transitions = np.c_[pairs, counts][counts > 1].tolist()
    transitions += [[k, k, 1] for k in set(range(len(grid))) - {row[0] for row in transitions}]
    return [Motion(prior, float(jump), [], transitions)]


def _learn_steps(
    grid: Lattice, values: np.ndarray, depth: np.ndarray
) -> tuple[float, list[list[float]]]:
    """The probability of a jump, and for each lag the step that matches the spread over it.

    A move far larger than most counts as a jump. Some jumps land too near to be noticed, so the
    count is divided by the share of random pairs of values that lie that far apart.
    """
    follows, moves = depth[1:] > 0, grid.offsets(values[:-1], values[1:])
    if not follows.any():
        return 1.0, [[0.0] * len(grid.axes)]
    sizes = np.abs(moves / grid.extent).max(1)
    limit = np.clip(10 * np.quantile(sizes[follows], 0.9), 1 / 16, 1 / 4)
    chance = grid.offsets(values, np.random.default_rng(0).permutation(values)) / grid.extent
    noticed = max((np.abs(chance).max(1) > limit).mean(), 0.1)
    jump = (np.count_nonzero(sizes[follows] > limit) + 1) / (follows.sum() + 1) / noticed

    path = np.cumsum(np.r_[0 * moves[:1], moves * (sizes <= limit)[:, None]], axis=0) / grid.spacing
    steps = []
    for lag in _LAGS:
        if (ends := np.flatnonzero(depth >= lag)).size:
            steps.append(np.sqrt(np.square(path[ends] - path[ends - lag]).mean(0) / lag).tolist())
    return min(float(jump), 1.0), steps


def _by_diagonals(matrices: list[sparse.coo_array]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each matrix's diagonals end, their offsets, and their entries `[diagonals, from]`."""
    offsets, diagonals = [], []
    for matrix in matrices:
        its, which = np.unique(matrix.col.astype(np.int64) - matrix.row, return_inverse=True)
        offsets.append(its)
        diagonals.append(np.zeros((len(its), matrix.shape[0]), np.float32))
        diagonals[-1][which, matrix.row] = matrix.data
    return np.cumsum([len(o) for o in offsets]), np.concatenate(offsets), np.concatenate(diagonals)
