"""A posterior from the outputs z of a Wiener filter: p(g | z) ∝ p(g) p(z | g).

The model's likelihood takes neurons and bins as independent given the covariate, and the chain
knows no momentum. A filter needs neither assumption, but it is linear, and ignores which values
occur. Bayes' rule adds that. The grid is divided into regions, and in each z is Gaussian, with a
mean that is linear in g. These are fitted to outputs for bins that the filter did not see.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.cluster.vq import vq

from rp_torch.decoding.grid import Lattice
from rp_torch.decoding.motion import to_likelihoods
from rp_torch.models.drives.base import batches

_REGIONS = {1: 16, 2: 48, 3: 96}  # the most, by the number of axes
_BINS = 100  # for each region, at least
_POOLED = 30  # a region's covariance is shrunk as if so many more bins had that of all regions
_ANYWHERE = 0.001  # of the prior is uniform


@dataclass(frozen=True)
class Regression:
    """The joint distribution of the covariate and a filter's outputs.

    Attributes:
        visits: `[points]`, the training bins at each.
        centres: `[regions]`, the point at the centre of each. A point belongs to the nearest.
        means, covariances: for each region, of the offset from its centre in cells, and then z.
    """

    grid: Lattice
    visits: np.ndarray
    centres: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    def posterior(self, outputs: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """p(g | z), `[rows, outputs]` → `float32 [rows, points]`, written to `out` if given."""
        out = np.empty((len(outputs), len(self.grid)), np.float32) if out is None else out
        for rows in batches(np.arange(len(outputs)), max(2**16 // len(self.grid), 1)):
            scores = _monomials(outputs[rows]) @ self._coefficients
            odds = (scores - scores.max(1, keepdims=True)).astype(np.float32)
            to_likelihoods(odds, 1)
            out[rows] = odds / odds.sum(1, keepdims=True)
        return out

    @cached_property
    def _coefficients(self) -> np.ndarray:
        """Those of the `_monomials` of z in log p(g, z), `[monomials, points]`."""
        grid, d = self.grid, len(self.grid.axes)
        regions, spread = _regions(grid, self.centres), self.covariances
        slopes = np.linalg.solve(spread[:, :d, :d], spread[:, :d, d:])
        noise = spread[:, d:, d:] - spread[:, d:, :d] @ slopes
        precision, log_det = np.linalg.inv(noise)[regions], np.linalg.slogdet(noise)[1][regions]
        cells = grid.offsets(grid.points[self.centres[regions]], grid.points) / grid.spacing
        means = self.means[regions]
        means = means[:, d:] + np.einsum("gd,gdz->gz", cells - means[:, :d], slopes[regions])
        linear = np.einsum("gyz,gz->gy", precision, means)
        prior = grid.blurred(self.visits[None] / self.visits.sum(), 0.25)[0] + _ANYWHERE / len(grid)
        constant = np.log(prior) - (log_det + (linear * means).sum(1)) / 2
        i, j = np.triu_indices(precision.shape[1])
        return np.c_[constant, linear, -precision[:, i, j] / (1 + (i == j))].T.copy()


def choose_centres(grid: Lattice, values: np.ndarray) -> np.ndarray:
    """Points that divide `values [bins, dimensions]` into compact regions: the k-means++ seeds."""
    places = grid.coordinates(grid.points)
    cells, visits = np.unique(grid.nearest(values), return_counts=True)
    rng, distances, centres = np.random.default_rng(0), np.full(len(cells), np.inf), []
    chosen = cells[visits.argmax()]
    for _ in range(min(_REGIONS[len(grid.axes)], 1 + len(values) // _BINS)):
        centres.append(chosen)
        distances = np.minimum(distances, np.square(places[cells] - places[chosen]).sum(1))
        if not (odds := visits * distances).any():
            break
        chosen = rng.choice(cells, p=odds / odds.sum())
    return np.array(centres)


def fit_regression(
    grid: Lattice, centres: np.ndarray, values: np.ndarray, outputs: np.ndarray
) -> Regression:
    """From `values [bins, dimensions]` and the cross-fitted `outputs [bins, outputs]`."""
    index = grid.nearest(values)
    centres = centres[np.unique(_regions(grid, centres)[index])]  # those that have bins
    regions = _regions(grid, centres)[index]
    joint = np.c_[grid.offsets(grid.points[centres[regions]], values) / grid.spacing, outputs]
    members = [joint[regions == k] for k in range(len(centres))]
    means = np.stack([rows.mean(0) for rows in members])
    sums = np.stack([(rows - m).T @ (rows - m) for rows, m in zip(members, means, strict=True)])
    sizes = np.bincount(regions)[:, None, None]
    # A value is known only to within its cell, and outputs may be copies of one another.
    floor = np.r_[[1 / 12] * len(grid.axes), 1e-3 * outputs.var(0) + 1e-9]
    covariances = (sums + _POOLED * sums.sum(0) / len(joint)) / (sizes + _POOLED)
    covariances += np.eye(len(floor)) * (floor + 1e-3 * covariances)
    return Regression(grid, np.bincount(index, minlength=len(grid)), centres, means, covariances)


def _regions(grid: Lattice, centres: np.ndarray) -> np.ndarray:
    """The region of each point."""
    places = grid.coordinates(grid.points)
    return vq(places, places[centres])[0]


def _monomials(z: np.ndarray) -> np.ndarray:
    """1, z and the products z_i z_j with i ≤ j, `[rows, monomials]`."""
    z, (i, j) = z.astype(np.float64), np.triu_indices(z.shape[1])
    return np.column_stack([np.ones(len(z)), z, z[:, i] * z[:, j]])
