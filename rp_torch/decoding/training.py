"""Making a decoder of each covariate from a fitted model and its training data.

Decoding errors drift slowly, so one held-out tenth of a recording says too little about them.
Instead each fold is decoded with the tuning that the other folds would have given, which one
Newton step from the fitted weights finds. A network has only the bins that its fit held out.
"""

from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np
import torch

from rp_torch import contract
from rp_torch.backends import select
from rp_torch.data import Raster
from rp_torch.data.folds import Folds
from rp_torch.decoding.calibration import Calibration, tune
from rp_torch.decoding.evidence import Evidence, choose_anchors, divide_drives
from rp_torch.decoding.grid import Categories, Grid, Lattice
from rp_torch.decoding.motion import learn_motions
from rp_torch.kernels.runtime import one_blas_thread
from rp_torch.models.conditional import Conditional
from rp_torch.models.drives import Tuning
from rp_torch.models.drives.base import Context, Drive
from rp_torch.models.drives.terms import Curvature, Term

N_FOLDS = 5
_SCORES = 2**24  # bins times points, on which a decoder is calibrated
_PIECES = 60  # of the recording, from which those bins come
_MOST_DIMENSIONS = 3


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
    for name in model.covariates:
        drives = divide_drives(model, name)[0]
        if (grid := _grid(drives, name, context)) is None:
            continue
        recorded = context.covariate(name)
        shape, truth = recorded.shape[1:], recorded.reshape(len(recorded), -1)
        points = grid.points.reshape(-1, *shape)
        terms = [term for drive in drives for term in drive.terms(context)]
        terms = [term for term in terms if term.name in penalties and term.parameter.requires_grad]
        rows = np.flatnonzero(held_out | (len(terms) == len(drives)))
        kept = max(_SCORES // len(grid) // _PIECES, 1)
        rows = np.concatenate([piece[:kept] for piece in np.array_split(rows, _PIECES)])
        starts = (context.depth[rows] == 0) | (np.diff(rows, prepend=-2) > 1)
        folds = Folds(raster, N_FOLDS).of
        scores = np.empty((len(rows), len(grid)), np.float32)
        with one_blas_thread(), contract.evaluating(model):
            evidence = Evidence(model, name, points, choose_anchors(model, name, points, context))
            for fold in _leave_out(model, terms, penalties, folds, context):
                evidence.curves = evidence.read_curves()
                for batch, values in evidence.stream(context, rows[folds[rows] == fold]):
                    scores[np.searchsorted(rows, batch)] = values
            motions = learn_motions(grid, truth, context.depth)
            untuned = Calibration(grid, shape, evidence.anchors, motions[0])
            model.calibrations[name] = tune(untuned, motions, scores, starts, truth[rows]).to_dict()


def _grid(drives: list[Drive], name: str, context: Context) -> Grid | None:
    """The grid of a `Tuning` among the drives, or else of one that would be fitted in its place."""
    values = context.covariate(name)
    if (
        any(drive.looks_back or drive.covariates[1:] for drive in drives)
        or not 0 < values[0].size <= _MOST_DIMENSIONS
    ):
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
    """For each term, its features times p − x and times p (1 − p): `[2, folds, size, n]`."""
    neurons, energy = np.arange(context.patterns.shape[1]), model.model
    sums = [np.zeros((2, N_FOLDS, term.size, len(neurons)), np.float32) for term in terms]
    for batch, logits in context.stream(model.drives, np.arange(len(context))):
        x = torch.from_numpy(context.patterns[batch]).to(logits)
        if energy is not None:  # each neuron given the others
            logits = logits - select(energy).spike_costs(x).to(logits)
        p = logits.sigmoid()
        both = torch.stack([p - x, p * (1 - p)]).float().numpy(force=True)
        edges = np.flatnonzero(np.diff(folds[batch], prepend=-1, append=-1))
        for start, stop in pairwise(edges):
            rows = slice(batch[start], batch[stop - 1] + 1)
            for term, total in zip(terms, sums, strict=True):
                for values, out in zip(both, total[:, folds[rows.start]], strict=True):
                    term.collect(values[start:stop], rows, neurons, out)
    return sums
