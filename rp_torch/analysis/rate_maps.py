"""Poisson models whose rate is a constant times one smoothed map for each covariate.

A covariate's range is cut into cells. Its map is the ratio of the spikes that were seen near a cell
to those that the rest of the model expects there, with a prior count added to both:

    map = (kernel @ seen + prior) / (kernel @ expected + prior)

The fit reads only sums over cells, so its cost hardly grows with the length of the recording.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, stats

from rp_torch.data import Raster
from rp_torch.data.folds import Folds
from rp_torch.models.drives import Tuning, splines
from rp_torch.models.drives.base import Context

_CELLS = {1: 256, 2: 32, 3: 10}  # along each axis, by the number of axes
_PRIORS = np.array([0.25, 2, 16, 128, 1e9], np.float32)  # spikes; the last makes a flat map
_MOST_ROUNDS = 30
_SETTLED = 1e-4  # the variance over spikes of the change that a round makes to the log maps

Model = tuple[int, ...]  # the numbers of the covariates that it reads


def sums_by(groups: np.ndarray, n_groups: int | None = None) -> sparse.csc_array:
    """The matrix `[groups, rows]` that adds up the rows of each group."""
    size = len(groups)
    shape = n_groups or groups.max() + 1, size
    return sparse.csc_array((np.ones(size, np.float32), groups, np.arange(size + 1)), shape)


@dataclass(frozen=True)
class Grid:
    """A covariate as the cell of each bin.

    Attributes:
        cells: `[patterns]`, numbered from 0. Every cell is visited.
        centres: `[cells, axes]` on a scale from 0 to 1. Categories have no axes.
        wraps: whether each axis is periodic.
    """

    name: str
    cells: np.ndarray
    centres: np.ndarray
    wraps: tuple[bool, ...]

    @classmethod
    def of(cls, raster: Raster, name: str, period: float | Iterable[float | None] | None) -> "Grid":
        """The covariate is read as a `Tuning` would read it."""
        tuning = Tuning(raster.n_neurons, name, period=period)
        values = Context.of(raster, [tuning]).covariate(name)
        if not tuning.axes:
            cells = np.unique(values.ravel(), return_inverse=True)[1]
            return cls(name, cells, np.empty((cells.max() + 1, 0)), ())
        size, places = _CELLS[len(tuning.axes)], []
        for axis, column in zip(tuning.axes, values.reshape(len(raster), -1).T, strict=True):
            share = axis.share(column.astype(np.float64))
            if not axis.is_periodic:  # half of the scale is by rank, so outliers cannot take it all
                share = (share + stats.rankdata(column) / len(column)) / 2
            places.append(np.minimum((size * share).astype(np.intp), size - 1))
        shape = (size,) * len(places)
        visited, cells = np.unique(np.ravel_multi_index(places, shape), return_inverse=True)
        centres = (np.column_stack(np.unravel_index(visited, shape)) + 0.5) / size
        return cls(name, cells, centres, tuple(axis.is_periodic for axis in tuning.axes))

    @cached_property
    def kernels(self) -> list[np.ndarray | sparse.csr_array]:
        """Matrices `[cells, cells]`: the identity, then ever narrower Gaussians."""
        kernels = [sparse.eye_array(len(self.centres), dtype=np.float32, format="csr")]
        if not self.wraps:
            return kernels
        squares = 0
        for column, wraps in zip(self.centres.T.astype(np.float32), self.wraps, strict=True):
            apart = np.abs(column[:, None] - column)
            squares += (np.minimum(apart, 1 - apart) if wraps else apart) ** 2
        for halvings in range(2, int(math.log2(_CELLS[len(self.wraps)])) + 2):
            exponents = squares * 4**halvings / 2
            kernels.append(np.exp(-exponents.clip(max=20)) * (exponents < 20))
        return kernels

    def basis(self, sizes: dict[int, int]) -> np.ndarray:
        """Splines `[cells, splines]`, of which `sizes` gives the number along each axis."""
        axes = [splines.Axis(0, 1, sizes[len(self.wraps)], wraps) for wraps in self.wraps]
        return splines.matrix(axes, self.centres, np.zeros(len(self.centres), int)).toarray()


class _Map:
    """One covariate's spikes in each fold, and each neuron's best smoothing without that fold."""

    def __init__(self, grid: Grid, by_cell: sparse.csc_array, counts: np.ndarray) -> None:
        self.kernels, shape = grid.kernels, (-1, len(grid.centres))
        self.seen = (by_cell @ counts).reshape(*shape, counts.shape[1])  # [folds, cells, neurons]
        bins = by_cell.sum(1).reshape(*shape, 1)
        n_folds, spikes, sizes = len(bins), self.seen.sum(1), bins.sum(1)
        scores = np.zeros((n_folds, len(self.kernels), len(_PRIORS), counts.shape[1]))
        for width, kernel in enumerate(self.kernels):
            near, time = (np.stack([kernel @ part for part in sums]) for sums in (self.seen, bins))
            # A map fitted without two folds is scored on each, to choose for the other.
            for pair in itertools.combinations(range(n_folds), 2):
                rest = [fold for fold in range(n_folds) if fold not in pair]
                rate, priors = _rate(spikes[rest].sum(0), sizes[rest].sum()), _PRIORS[:, None, None]
                rates = rate * (near[rest].sum(0) + priors) / (rate * time[rest].sum(0) + priors)
                logs = np.log(rates)
                for outer, inner in (pair, pair[::-1]):
                    scores[outer, width] += np.einsum("pcn,cn->pn", logs, self.seen[inner])
                    scores[outer, width] -= bins[inner, :, 0] @ rates
        best = scores.reshape(n_folds, -1, counts.shape[1]).argmax(1)
        self.widths, self.priors = best // len(_PRIORS), _PRIORS[best % len(_PRIORS)]

    def smoothed(self, sums: np.ndarray, fold: int, neurons: np.ndarray) -> np.ndarray:
        """`kernel @ sums + prior` for `sums [cells, len(neurons)]`, as chosen without this fold."""
        out, widths = np.empty_like(sums), self.widths[fold, neurons]
        for width in np.unique(widths):
            out[:, widths == width] = self.kernels[width] @ sums[:, widths == width]
        return out + self.priors[fold, neurons]


class RateMaps:
    """Fits and scores models of some of the `grids`, with each fold held out in turn."""

    def __init__(self, grids: Sequence[Grid], folds: Folds) -> None:
        self.grids, self.folds, self.is_fitted = grids, folds, folds.apart()
        self.by_cell = []
        for grid in grids:
            n_cells = len(grid.centres)
            self.by_cell.append(sums_by(folds.of * n_cells + grid.cells, folds.n_folds * n_cells))
            self.by_cell[-1].data *= self.is_fitted
        self._joint: dict[Model, tuple[np.ndarray, np.ndarray]] = {}

    def held_out_bits(
        self, counts: np.ndarray, models: Iterable[Model], by_block: sparse.csc_array
    ) -> dict[Model, np.ndarray]:
        """Each model's gain in log₂ likelihood over a constant rate, `[blocks, neurons]`."""
        maps = [_Map(*pair, counts) for pair in zip(self.grids, self.by_cell, strict=True)]
        gains = {model: np.zeros((by_block.shape[0], counts.shape[1])) for model in models}
        for fold in range(self.folds.n_folds):
            scored = np.flatnonzero(self.folds.of == fold)
            fitted = self.is_fitted & (self.folds.of != fold)
            seen = [np.delete(each.seen, fold, axis=0).sum(0) for each in maps]
            rate = _rate(seen[0].sum(0), fitted.sum())
            held_out, blocks = counts[scored], by_block[:, scored]
            for model in filter(None, gains):
                factors = self._fit(model, fitted, rate, maps, seen, fold)
                logs = sum(np.log(factors[k])[self.grids[k].cells[scored]] for k in model)
                gains[model] += blocks @ (held_out * logs - rate * (np.exp(logs) - 1)) / math.log(2)
        return gains

    def _fit(
        self,
        model: Model,
        fitted: np.ndarray,
        rate: np.ndarray,
        maps: list[_Map],
        seen: list[np.ndarray],
        fold: int,
    ) -> dict[int, np.ndarray]:
        """The maps `[cells, neurons]`, each refitted in turn given the others until they settle."""
        combination, example = self._combinations(model)
        bins = np.bincount(combination[fitted], minlength=len(example)).astype(np.float32)
        expected, cells = bins[:, None] * rate, {k: self.grids[k].cells[example] for k in model}
        by_cell = {k: sums_by(cells[k]) for k in model}
        moving = np.arange(len(rate))  # the neurons whose maps have not settled
        near = {k: maps[k].smoothed(seen[k], fold, moving) for k in model}
        factors = {k: np.ones_like(seen[k]) for k in model}
        shares = {k: seen[k] / np.maximum(seen[k].sum(0), 1) for k in model}
        for _ in range(_MOST_ROUNDS if len(model) > 1 else 1):
            change = np.zeros(len(moving))
            for k in model:
                old = factors[k][:, moving]
                new = near[k][:, moving] / maps[k].smoothed(
                    by_cell[k] @ expected / old, fold, moving
                )
                factors[k][:, moving] = new
                expected *= np.ascontiguousarray(new / old).take(cells[k], axis=0)
                # One map can grow as another shrinks, so only a change of shape counts.
                steps, share = np.log(new / old), shares[k][:, moving]
                change += (share * (steps - (share * steps).sum(0)) ** 2).sum(0)
            moving, expected = moving[change > _SETTLED], expected.compress(change > _SETTLED, 1)
            if not len(moving):
                break
        return factors

    def _combinations(self, model: Model) -> tuple[np.ndarray, np.ndarray]:
        """Each bin's number among the combinations of cells that occur, and one bin of each."""
        if model not in self._joint:
            numbers = np.zeros(len(self.is_fitted), np.intp)
            for grid in (self.grids[k] for k in model):
                _, example, numbers = np.unique(
                    numbers * len(grid.centres) + grid.cells, True, True
                )
            self._joint[model] = numbers, example
        return self._joint[model]


def _rate(spikes: np.ndarray, n_bins: float) -> np.ndarray:
    """Spikes in a bin, with half a spike added so that none is impossible."""
    return ((spikes + 0.5) / max(n_bins, 1)).astype(np.float32)
