"""Making a decoder of each covariate from a fitted model and its training data.

Decoding errors drift slowly, so one held-out tenth of a recording says too little about them.
Instead each fold is decoded with the tuning that the other folds would have given, which one
Newton step from the fitted weights finds. A network has only the bins that its fit held out.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np
import torch

from rp_torch import contract
from rp_torch.data import Raster
from rp_torch.data.folds import MIN_PATTERNS, Folds
from rp_torch.decoding import novelty
from rp_torch.decoding.calibration import (
    MODES,
    Alternative,
    Calibration,
    choose_estimator,
    choose_spread,
    judged_rows,
    mean_error,
)
from rp_torch.decoding.evidence import (
    Evidence,
    choose_anchors,
    curves_of,
    divide_drives,
    reads_one_value,
)
from rp_torch.decoding.grid import Categories, Grid, Lattice
from rp_torch.decoding.motion import depth_in, learn_motions
from rp_torch.decoding.regression import choose_centres, fit_regression
from rp_torch.decoding.wiener import bins_needed, fit_wiener
from rp_torch.kernels.runtime import one_blas_thread
from rp_torch.models.conditional import Conditional
from rp_torch.models.drives import Tuning
from rp_torch.models.drives.base import Context, Drive
from rp_torch.models.drives.terms import Curvature, Term
from rp_torch.models.parts import observation_of, parts_of
from rp_torch.sampling.conditional import energy_log_odds

N_FOLDS = 5
_SCORES = 2**24  # bins times points, on which a decoder is calibrated
_COMPARED = 2**16  # bins, on which the motions and the weights are compared
_PIECES = 60  # of the recording, from which those bins come
_MOST_DIMENSIONS = 3
# The shares of the error that each must save. A regression has the higher bar, since its posterior
# cannot reach beyond the values of training, as tuning curves can.
_REGRESSION_GAIN, _FILTER_GAIN = 0.1, 0.03


@torch.no_grad()
def calibrate(
    model: Conditional, raster: Raster, held_out: np.ndarray, penalties: Mapping[str, float]
) -> None:
    """Fill `model.calibrations`, for each covariate that can be decoded.

    Args:
        raster: the training data, with the model's units in its order.
        held_out: the mask of the bins that the fit used only for validation.
        penalties: the strength of the penalty on each linear term that was fitted, by its name.
    """
    context = Context.of(raster)
    for name in parts_of(model).covariates:
        if (grid := _grid(divide_drives(model, name)[0], name, context)) is not None:
            folds = Folds(raster, N_FOLDS).of
            with one_blas_thread(), contract.evaluating(model):
                calibration = _calibrate(model, name, grid, raster, folds, held_out, penalties)
            model.calibrations[name] = calibration.to_dict()


def _calibrate(
    model: Conditional,
    name: str,
    grid: Grid,
    raster: Raster,
    folds: np.ndarray,
    held_out: np.ndarray,
    penalties: Mapping[str, float],
) -> Calibration:
    context = Context.of(raster, (), observation_of(model))
    drives, recorded = divide_drives(model, name)[0], context.covariate(name)
    terms = [term for drive in drives for term in drive.terms(context)]
    terms = [term for term in terms if term.name in penalties and term.parameter.requires_grad]
    rows = np.flatnonzero(held_out | (len(terms) == len(drives)))
    kept = max(_SCORES // len(grid) // _PIECES, 1)
    pieces = [piece[:kept] for piece in np.array_split(rows, _PIECES)]
    rows = np.concatenate(pieces)
    depth = depth_in(raster)
    starts = (depth[rows] == 0) | (np.diff(rows, prepend=-2) > 1)

    shape, truth = recorded.shape[1:], recorded.reshape(len(recorded), -1)
    points = grid.points.reshape(-1, *shape)
    evidence = Evidence(model, name, points, choose_anchors(model, name, points, context))
    scores, curves = np.empty((len(rows), len(grid)), np.float32), []
    for fold in _leave_out(model, terms, penalties, folds, context):
        curves.append(curves_of(model, name, points, context.patterns.shape[1]))
        evidence.shift(curves[fold])
        for batch, values in evidence.stream(context, rows[folds[rows] == fold]):
            scores[np.searchsorted(rows, batch)] = values

    motions = learn_motions(grid, truth, depth)
    candidates = [Calibration(grid, shape, evidence.anchors, motion) for motion in motions]
    some = np.concatenate([np.arange(len(piece)) < _COMPARED // _PIECES for piece in pieces])
    best = choose_estimator(candidates, scores[some], starts[some], truth[rows[some]])
    window, chosen = novelty.choose_window(context.patterns, len(rows)), []
    parts = novelty.windows(np.argsort(folds[rows], kind="stable"), window)
    masses = novelty.unvisited_masses(best, scores, starts, parts)
    judged, errors, windowed = judged_rows(grid, len(rows)), {}, []
    posterior = np.empty_like(scores)
    for mode in MODES:
        posterior[:] = scores
        best.infer(posterior, starts, mode)
        windowed.append(posterior[np.array(parts)])
        chosen.append(choose_spread(grid, posterior[judged], truth[rows[judged]]))
        errors[mode] = mean_error(grid, grid.estimate(posterior[judged]), truth[rows[judged]])
    deviances = []
    for fold, group in groupby(enumerate(parts), lambda pair: int(folds[rows[pair[1][0]]])):
        evidence.shift(curves[fold])
        for k, part in group:
            posteriors = np.stack([each[k] for each in windowed])
            deviances.append(novelty.deviance(evidence, context, rows[part], posteriors))
    limits = tuple(novelty.find_limits(np.c_[its, masses]) for its in np.transpose(deviances))
    spreads, blurs = zip(*chosen, strict=True)
    best = replace(best, spreads=spreads, blurs=blurs, window=window, limits=limits)
    return _with_filters(best, raster, truth, folds, rows[judged], errors)


def _with_filters(
    calibration: Calibration,
    raster: Raster,
    truth: np.ndarray,
    folds: np.ndarray,
    judged: np.ndarray,
    errors: Mapping[str, float],
) -> Calibration:
    """Add each mode's Wiener filter, and its regression if that beats `errors` at `judged`."""
    grid, counts = calibration.grid, raster.counts.numpy()
    repeats = int(np.count_nonzero(counts > 1)) / max(int(np.count_nonzero(counts)), 1)
    calibration = replace(calibration, repeats=repeats)
    if not isinstance(grid, Lattice) or len(raster) < MIN_PATTERNS:
        return calibration
    n_rows = bins_needed(raster.n_neurons)
    rows = np.union1d(np.linspace(0, len(raster) - 1, n_rows).astype(np.intp), judged)
    values, its_folds, is_judged = truth[rows], folds[rows], np.isin(rows, judged)
    centres, filters, alternatives, linear = choose_centres(grid, values), {}, {}, []
    whole, places = raster.unbroken()  # a filter also reads the bins that lacked a covariate
    nearest = np.searchsorted(places, np.arange(len(whole)))
    fitted = fit_wiener(
        grid, whole.counts.numpy(), truth[nearest], whole.runs, folds[nearest], places[rows]
    )
    for mode, (wiener, outputs) in fitted.items():
        posterior = np.empty((len(judged), len(grid)), np.float32)
        for fold in np.unique(folds[judged]):
            is_held = its_folds == fold
            regression = fit_regression(grid, centres, values[~is_held], outputs[~is_held])
            posterior[folds[judged] == fold] = regression.posterior(outputs[is_held & is_judged])
        estimates = grid.estimate(posterior), grid.from_coordinates(outputs[is_judged])
        by_regression, by_filter = (mean_error(grid, its, truth[judged]) for its in estimates)
        is_better = by_regression < (1 - _REGRESSION_GAIN) * errors[mode]
        if by_filter < (1 - _FILTER_GAIN) * (by_regression if is_better else errors[mode]):
            linear.append(mode)
        if is_better:
            regression = fit_regression(grid, centres, values, outputs)
            spread = choose_spread(grid, posterior, truth[judged])
            filters[mode], alternatives[mode] = wiener, Alternative(regression, *spread)
        else:
            filters[mode] = wiener.first(grid.coordinates(values[:1]).size)
    return replace(calibration, filters=filters, alternatives=alternatives, linear=tuple(linear))


def _grid(drives: list[Drive], name: str, context: Context) -> Grid | None:
    """The grid of a `Tuning` among the drives, or else of one that would be fitted in its place."""
    values = context.covariate(name)
    if not all(map(reads_one_value, drives)) or not 0 < values[0].size <= _MOST_DIMENSIONS:
        return None
    if (tuning := next((drive for drive in drives if isinstance(drive, Tuning)), None)) is None:
        is_index = values.dtype.kind in "iu" and values[0].size == 1  # a module may look it up
        tuning = Tuning(1, name, categorical=is_index or None)
        tuning.reset(context)
    if tuning.categories is None:
        return Lattice.under(tuning.axes)
    return Categories(np.unique(values))


def _leave_out(
    model: Conditional,
    terms: list[Term],
    penalties: Mapping[str, float],
    folds: np.ndarray,
    context: Context,
) -> Iterator[int]:
    """Yields each fold while the terms have about the weights of a fit without it."""
    sums = _sums(model, terms, folds, context) if terms else []
    fitted = [term.parameter.clone() for term in terms]
    try:
        for fold in range(N_FOLDS):
            for term, weights, (gradients, variances) in zip(terms, fitted, sums, strict=True):
                first = np.delete(variances, fold, axis=0).sum(0)
                strength = np.full((term.size, 1), penalties[term.name])
                solve = term.preconditioner(Curvature(first.sum(0), first, first[:0]), strength)
                step = torch.from_numpy(solve(gradients[fold])).to(weights)
                term.parameter.copy_(weights + step.reshape(weights.shape))
            yield fold
    finally:
        for term, weights in zip(terms, fitted, strict=True):
            term.parameter.copy_(weights)


def _sums(
    model: Conditional, terms: list[Term], folds: np.ndarray, context: Context
) -> list[np.ndarray]:
    """For each term, its features times each residual and each variance: `[2, folds, size, n]`."""
    neurons, (energy, drives) = np.arange(context.patterns.shape[1]), parts_of(model)
    sums = [np.zeros((2, N_FOLDS, term.size, len(neurons)), np.float32) for term in terms]
    for batch, logits in context.stream(drives, np.arange(len(context))):
        active, observation = None, context.observation
        if energy is not None:  # each neuron given the others
            added = energy_log_odds(energy, torch.from_numpy(context.patterns[batch]).to(logits))
            active = (observation.log_odds(logits) + added.to(logits)).sigmoid()
        mean = observation.mean(logits, active)
        variance = mean * (1 - mean + (logits.exp() if observation.counts else 0))
        residual = mean - torch.from_numpy(context.observed[batch]).to(logits)
        both = torch.stack([residual, variance]).float().numpy(force=True)
        edges = np.flatnonzero(np.diff(folds[batch], prepend=-1, append=-1))
        for start, stop in pairwise(edges):
            rows = slice(batch[start], batch[stop - 1] + 1)
            for term, total in zip(terms, sums, strict=True):
                for values, out in zip(both, total[:, folds[rows.start]], strict=True):
                    term.collect(values[start:stop], rows, neurons, out)
    return sums
