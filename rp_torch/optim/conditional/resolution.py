"""Choosing how many splines a `Tuning` needs, by cross-validation.

A full fit at each resolution would be slow. So the covariate is taken alone, and the spikes are
summed over the bins in which it has nearly the same value. Each resolution then corrects the fit
of the coarser ones by a few steps of iterative scaling, for as long as the held-out likelihood
rises. All resolutions are tried, since a fast periodic response gains nothing from the first few.
"""

import math

import numpy as np
from scipy import sparse
from scipy.special import expit

from rp_torch.data import Raster
from rp_torch.data.folds import Folds, splits_needed
from rp_torch.models.drives import Tuning, splines
from rp_torch.models.drives.base import Context
from rp_torch.models.drives.splines import Axes
from rp_torch.models.observations import PATTERNS, Observation

_MOST_STEPS = 12  # at one resolution
_MOST_NEURONS = 256  # a larger population is represented by so many
_PSEUDOCOUNT = 1.0  # spikes that are added to those observed and expected under each spline
_LEAST_GAIN = 1e-3  # nats for each held-out pattern, which a finer resolution must gain
_LEAST_TOTAL = 4.0  # nats over all of them


def choose_basis(tuning: Tuning, raster: Raster, observation: Observation = PATTERNS) -> None:
    """Refine a tuning that was just reset, unless the user has set its resolution.

    The folds have a fixed seed, so that fits to one raster have one shape and can be averaged.
    """
    if not tuning.axes or tuning.n_basis is not None:
        return
    context, folds = Context.of(raster), Folds(raster)
    lags = sorted(tuning.covariate_lags)
    rows = context.at_lags(np.arange(len(raster)), [lags[len(lags) // 2]])[0].ravel()
    values = [context.covariate(name)[rows] for name in tuning.covariates]
    groups, _, points = tuning.locate(values)
    patterns = observation.of(raster).numpy()[:, :: math.ceil(raster.n_neurons / _MOST_NEURONS)]
    # A last neuron that always fires counts the bins in every sum.
    x = sparse.csr_array(np.c_[patterns, np.ones(len(patterns), patterns.dtype)])
    is_alone = len(values) == 1
    if is_alone and tuning.could_be_categories(values[0]) and _is_unordered(points[:, 0], x, folds):
        tuning.set_basis(categories=np.unique(context.covariate(tuning.covariate)))
    elif len(candidates := splines.refinements(tuning.axes, points)) > 1:
        axes = _finest_useful(candidates, points, groups, x, folds, observation.counts)
        tuning.set_basis(axes, tuning.categories)
        if axes == candidates[-1] and len(axes) == 1:
            tuning.is_smooth = not _is_unordered(splines.cells(axes, points, groups), x, folds)


def _is_unordered(values: np.ndarray, x: sparse.csr_array, folds: Folds) -> bool:
    """Whether the response to a value recurs in other folds, and says little of the next value's.

    So it is with numbers that only name stimuli, and with the frames of white noise.
    """
    cell_of, halves = np.unique(values, return_inverse=True)[1], []
    for mask in folds.split([0, 1]):
        spikes, bins = np.split(_sum_by(cell_of, x, mask), [-1], axis=1)
        halves.append((spikes - bins * spikes.sum(0) / bins.sum()) / np.sqrt(bins + 1))
    first, second = halves
    same = (first * second).sum(1)
    beside = (first[1:] * second[:-1] + first[:-1] * second[1:]).sum(1) / 2
    excess = same[1:] / 3 - beside  # above 0 if neighbours are correlated by less than a third
    return bool(excess.sum() > 3 * np.sqrt(len(excess)) * excess.std())


def _finest_useful(
    candidates: list[Axes],
    points: np.ndarray,
    groups: np.ndarray,
    x: sparse.csr_array,
    folds: Folds,
    counts: bool,
) -> Axes:
    """The finest candidate that improves on the coarser ones, for `points [patterns, axes]`."""
    cell_of = splines.cells(candidates[-1], points, groups)
    sums = np.column_stack([np.bincount(cell_of, column) for column in points.T])
    centres = sums / np.bincount(cell_of)[:, None]
    group_of = groups[np.unique(cell_of, return_index=True)[1]]
    splits = [folds.split(k) for k in range(splits_needed(len(points)))]
    fitted, held_out = (  # [cells, splits, neurons]
        np.stack([_sum_by(cell_of, x, mask) for mask in masks], axis=1)
        for masks in zip(*splits, strict=True)
    )

    def score(logits: np.ndarray) -> float:
        log_z = np.exp(logits) if counts else np.logaddexp(0, logits)
        each = held_out[..., :-1] * logits - held_out[..., -1:] * log_z
        return float(each.sum(dtype=np.float64))

    def link(spikes: np.ndarray, bins: np.ndarray) -> np.ndarray:
        rest = bins if counts else (bins - spikes).clip(min=0)
        return np.log((spikes + _PSEUDOCOUNT) / (rest + _PSEUDOCOUNT))

    spikes, bins = fitted[..., :-1], fitted[..., -1:]
    logits = link(spikes.sum(0), bins.sum(0)) + np.zeros_like(spikes)
    chosen, best = candidates[0], score(logits)
    least = max(_LEAST_GAIN * held_out[..., -1].sum(), _LEAST_TOTAL)
    for axes in candidates:
        basis, before = splines.matrix(axes, centres, group_of), best
        under = _product(basis.T, fitted)
        observed = link(under[..., :-1], under[..., -1:])
        for _ in range(_MOST_STEPS):
            rates = np.exp(logits) if counts else expit(logits)
            expected = link(_product(basis.T, bins * rates), under[..., -1:])
            moved = logits + _product(basis, observed - expected)
            if (gain := score(moved) - best) > 0:
                logits, best = moved, best + gain
            if gain < least / 10:
                break
        if best - before > least:
            chosen = axes
    return chosen


def _sum_by(cell_of: np.ndarray, x: sparse.csr_array, mask: np.ndarray) -> np.ndarray:
    """The sum of the masked patterns in each cell, `[cells, neurons]`."""
    members = sparse.csr_array((mask.astype(np.float32), (cell_of, np.arange(len(mask)))))
    return (members @ x).toarray()


def _product(matrix: sparse.sparray, array: np.ndarray) -> np.ndarray:
    """`matrix @ array`, along the array's first axis."""
    return (matrix @ array.reshape(len(array), -1)).reshape(-1, *array.shape[1:])
