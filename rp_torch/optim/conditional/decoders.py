"""The end of a conditional fit: calibrating a decoder of each covariate.

Decoding errors drift slowly, so one held-out tenth of a recording says too little about them.
Instead each fold is decoded with the tuning that the other folds would have given, which one
Newton step from the fitted weights finds. A network has only the bins that its fit held out.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch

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
from rp_torch.models.drives.tuning import N_BASIS
from rp_torch.optim.conditional.linear import LinearFit

N_FOLDS = 5
_SCORES = 2**24  # bins times points, on which a decoder is calibrated
_PIECES = 60  # of the recording, from which those bins come
_is_wanted = ContextVar("is_wanted", default=True)


@contextmanager
def without_decoders() -> Iterator[None]:
    """Fits inside calibrate nothing, which saves seconds on a model that is only scored."""
    token = _is_wanted.set(False)
    try:
        yield
    finally:
        _is_wanted.reset(token)


@dataclass
class Decoders:
    """What a fit knows that calibration needs. `held_out` is the mask of the bins not fitted."""

    model: Conditional
    raster: Raster
    linear: LinearFit | None
    held_out: np.ndarray

    @torch.no_grad()
    def calibrate(self) -> None:
        """Fill `model.calibrations`, for each covariate that can be decoded."""
        context = Context.of(self.raster)
        for name in self.model.covariates if _is_wanted.get() else ():
            drives = divide_drives(self.model, name)[0]
            if (grid := _grid(drives, name, context)) is not None:
                with one_blas_thread():
                    self.model.calibrations[name] = self._calibrate(name, grid, context).to_dict()

    def _calibrate(self, name: str, grid: Grid, context: Context) -> Calibration:
        model, recorded = self.model, context.covariate(name)
        shape, truth = recorded.shape[1:], recorded.reshape(len(recorded), -1)
        points, motions = grid.points.reshape(-1, *shape), learn_motions(grid, truth, context.depth)
        evidence = Evidence(model, name, points, choose_anchors(model, name, points, context))

        drives = divide_drives(model, name)[0]
        own = {parameter for drive in drives for parameter in drive.parameters()}
        terms = [t for t in self.linear.terms if t.parameter in own] if self.linear else []
        rows = np.flatnonzero(self.held_out | (len(terms) == len(drives)))
        kept = max(_SCORES // len(grid) // _PIECES, 1)
        rows = np.concatenate([piece[:kept] for piece in np.array_split(rows, _PIECES)])
        folds = Folds(self.raster, N_FOLDS).of
        scores = np.empty((len(rows), len(grid)), np.float32)
        for fold in self._leave_out(terms, folds, context):
            evidence.curves = evidence.read_curves()
            for batch, values in evidence.stream(context, rows[folds[rows] == fold]):
                scores[np.searchsorted(rows, batch)] = values
        starts = (context.depth[rows] == 0) | (np.diff(rows, prepend=-2) > 1)
        untuned = Calibration(grid, shape, evidence.anchors, motions[0])
        return tune(untuned, motions, scores, starts, truth[rows])

    def _leave_out(self, terms: list[Term], folds: np.ndarray, context: Context) -> Iterator[int]:
        """Yields each fold while the terms have about the weights of a fit without it."""
        sums = self._sums(terms, folds, context) if terms else []
        fitted = [term.parameter.clone() for term in terms]
        try:
            for fold in range(N_FOLDS):
                for term, weights, (gradients, variances) in zip(terms, fitted, sums, strict=True):
                    assert self.linear is not None
                    first = np.delete(variances, fold, axis=0).sum(0)
                    strength = np.full((term.size, 1), self.linear.strengths[term.name])
                    solve = term.preconditioner(Curvature(first.sum(0), first, first[:0]), strength)
                    step = torch.from_numpy(solve(gradients[fold])).to(weights)
                    term.parameter.copy_(weights + step.reshape(weights.shape))
                yield fold
        finally:
            for term, weights in zip(terms, fitted, strict=True):
                term.parameter.copy_(weights)

    def _sums(self, terms: list[Term], folds: np.ndarray, context: Context) -> list[np.ndarray]:
        """For each term, its features times p − x and times p (1 − p): `[2, folds, size, n]`."""
        neurons, energy = np.arange(context.patterns.shape[1]), self.model.model
        sums = [np.zeros((2, N_FOLDS, term.size, len(neurons)), np.float32) for term in terms]
        for batch, logits in self.model.stream(context, np.arange(len(context))):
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


def _grid(drives: list[Drive], name: str, context: Context) -> Grid | None:
    """The grid of a `Tuning` among the drives, or else of one that would be fitted in its place."""
    values = context.covariate(name)
    if any(drive.looks_back for drive in drives) or values[0].size not in N_BASIS:
        return None
    if (tuning := next((drive for drive in drives if isinstance(drive, Tuning)), None)) is None:
        tuning = Tuning(1, name)
        tuning.reset(context)
    if tuning.categories is None:
        return Lattice.under(tuning.axes)
    return Categories(np.unique(values))
