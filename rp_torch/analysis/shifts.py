"""A test of whether neurons are related to a covariate, which allows both to be slow.

The statistic is |Σ_t (count_t − mean) · basis_t|², the squared score of a Poisson model in a few
splines or categories of the covariate. It is compared with its values under shifts in time, or
under flips of the sign of each trial's share of the sum.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import fft

from rp_torch.analysis.rate_maps import Grid, sums_by
from rp_torch.checks import warn
from rp_torch.data import Raster
from rp_torch.data.folds import has_overlap, ticks_of

_SPLINES = {1: 12, 2: 6, 3: 4}  # along each axis, by the number of axes
_MOST_CATEGORIES = 128  # more than this share columns of the basis
_N_NULL = 8192  # shifts at most, or flips
_FEWEST_SEGMENTS, _MOST_GROUPS = 12, 128
_TIE = 1 - 1e-4  # a statistic this close to the observed one may differ only by rounding
_AT_ONCE = 2**22  # numbers


def p_values(raster: Raster, grid: Grid, rng: np.random.Generator) -> np.ndarray:
    """For each neuron, the p-value of the hypothesis that it is unrelated to the covariate."""
    segments, order = raster.runs, np.arange(len(raster))
    has_clock = raster.times is not None and raster.one_clock
    counts, basis = raster.counts.numpy(), _basis(grid)[grid.cells]
    if has_clock and has_overlap(raster):
        # Copies of a bin in several trials are one observation, with the sum of their bases.
        ticks, order, copy_of = np.unique(ticks_of(raster), True, True)
        segments, basis = np.r_[0, np.cumsum(np.diff(ticks) > 1)], sums_by(copy_of) @ basis
    elif raster.times is not None and has_clock:
        order = np.argsort(raster.times[np.searchsorted(segments, segments)], kind="stable")
        segments, basis = np.r_[0, np.cumsum(np.diff(segments[order]) != 0)], basis[order]

    # Where both signals jump at the edges of segments, a shift misaligns the jumps and gives too
    # narrow a null distribution. Flips do not, but they take the segments to be independent.
    sizes = np.bincount(segments)
    if len(order) ** 2 < _FEWEST_SEGMENTS * (sizes @ sizes) * _TIE:
        return _by_shifts(counts, order, basis)
    groups = segments * min(len(sizes), _MOST_GROUPS) // len(sizes)
    p = _by_flips(counts, order, basis, groups, rng)
    if not _drifts(sums_by(segments) @ basis):
        return p
    is_sorted = np.count_nonzero(np.diff(grid.cells)) < len(grid.centres)
    if is_sorted and not grid.wraps and raster.trials is not None and not has_clock:
        warn(
            f"The trials are stored in the order of {grid.name!r} and have no common clock, so "
            "they are taken as independent. If they were recorded in this order, a drift in rate "
            "would look like tuning: give the raster its times."
        )
        return p
    return np.maximum(p, _by_shifts(counts, order, basis))


def _basis(grid: Grid) -> np.ndarray:
    """`float32 [cells, columns]`, centred over the bins and scaled as in a χ² statistic."""
    n_cells = len(grid.centres)
    if grid.wraps:
        columns = grid.basis(_SPLINES)
    else:
        columns = np.eye(min(n_cells, _MOST_CATEGORIES))[np.arange(n_cells) % _MOST_CATEGORIES]
    means = np.bincount(grid.cells) @ columns / len(grid.cells)
    return ((columns - means) / np.sqrt(means + 0.25 / len(means))).astype(np.float32)


def _drifts(sums: np.ndarray) -> bool:
    """Whether consecutive rows of `[segments, columns]` are correlated, by 1.5 standard errors."""
    products = (sums[1:] * sums[:-1]).sum(1)
    return bool(products.sum() > 1.5 * np.linalg.norm(products) + 1)


def _residuals(counts: np.ndarray, rows: np.ndarray, width: int) -> Iterator[np.ndarray]:
    """The counts in `rows` less their means, `float32 [rows, neurons]`, a few neurons at a time."""
    step = max(_AT_ONCE // max(len(rows), _N_NULL * width), 8)
    for start in range(0, counts.shape[1], step):
        some = counts[:, start : start + step][rows]
        yield some - some.mean(0).astype(np.float32)


def _by_shifts(counts: np.ndarray, order: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The rank of the observed statistic among those of evenly spaced circular shifts.

    The short shifts are included. That makes the rank uniform if either signal is stationary on
    the circle, however slow it is. But the two ends of a recording do not join smoothly, and only
    at zero shift do the jumps of both signals coincide. With m independent shifts, this alone can
    put the observed statistic first with a chance of the order of m^(−3/2), so p is at least that.
    """
    stride = -(-len(order) // _N_NULL)
    n_shifts = len(order) // stride

    def spectrum(values: np.ndarray) -> np.ndarray:
        return fft.rfft(values[: n_shifts * stride].reshape(n_shifts, stride, -1), axis=0)

    theirs, p = spectrum(basis).conj(), []
    for residuals in _residuals(counts, order[: n_shifts * stride], basis.shape[1]):
        cross = spectrum(residuals).swapaxes(1, 2) @ theirs  # [frequencies, neurons, columns]
        scores = fft.irfft(cross, n_shifts, axis=0)
        statistics = np.einsum("snk,snk->sn", scores, scores)
        rank = (statistics >= _TIE * statistics[0]).mean(0)
        # The effective number of frequencies in the scores is that of the independent shifts.
        power = (np.abs(cross) ** 2).sum(2, dtype=np.float64) + 1e-30
        n_independent = 2 * power.sum(0) ** 2 / (power**2).sum(0)
        p.append(np.maximum(rank, n_independent**-1.5))
    return np.concatenate(p)


def _by_flips(
    counts: np.ndarray,
    order: np.ndarray,
    basis: np.ndarray,
    groups: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The rank of the observed statistic among those with random signs for the groups' scores."""
    edges = np.searchsorted(groups, np.arange(groups[-1] + 2))
    signs = rng.choice(np.array([-1, 1], np.float32), (_N_NULL, len(edges) - 1))
    signs[0], p = 1, []
    for residuals in _residuals(counts, order, basis.shape[1]):
        shares = np.stack([residuals[a:b].T @ basis[a:b] for a, b in pairwise(edges)])
        scores = np.tensordot(signs, shares, 1)
        statistics = np.einsum("snk,snk->sn", scores, scores)
        p.append((statistics >= _TIE * statistics[0]).mean(0))
    return np.concatenate(p)
