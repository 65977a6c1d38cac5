"""Fitting and normalizing one candidate before a deadline."""

import warnings
from time import perf_counter as now
from typing import Any, cast

import numpy as np

from rp_torch.checks import MOST_ENUMERATED
from rp_torch.data import Raster
from rp_torch.models import EnergyModel
from rp_torch.normalization.ais import forward, log_mean, pilot_sample, silent_chains
from rp_torch.normalization.cross_check import cross_check
from rp_torch.normalization.exact import closed_form
from rp_torch.optim.algorithm import FitReport
from rp_torch.optim.em.ensemble import MixtureFit
from rp_torch.optim.loop import Loop
from rp_torch.sampling.modes import fields_of
from rp_torch.selection.families import Design

_ROUGH_CHAINS, _ROUGH_STEPS = 256, 128


class RejectedError(Exception):
    """A candidate cannot be used, for the reason given."""


class OutOfTimeError(RejectedError):
    def __init__(self) -> None:
        super().__init__("It did not fit in the time budget.")


def start_before(deadline: float, design: Design, raster: Raster, seed: int, **more: Any) -> Loop:
    """The design's fit before its first step. `more` are arguments of `Loop`."""
    if now() >= deadline:
        raise OutOfTimeError
    try:
        with warnings.catch_warnings(action="ignore"):  # a candidate's troubles go in the record
            model = design.build(raster, seed)
            return Loop(model, raster, seed=seed, **design.options(model, raster), **more)
    except ValueError as error:  # too large for this machine
        raise RejectedError(str(error)) from error


def finish_before(deadline: float, loop: Loop) -> FitReport:
    """Run a fit until it has converged. No step is begun that would end too late."""
    loop.run(deadline=deadline)
    if not loop.algorithm.done:
        raise OutOfTimeError
    report = loop.report()
    if not report.converged:
        raise RejectedError("Its fit did not converge.")
    return report


def tune_before(deadline: float, loop: Loop) -> MixtureFit:
    """Run a mixture's fit only until its pilots have ended."""
    fit, last_step = cast(MixtureFit, loop.algorithm), 0.0
    while not fit.tuned:
        if (before := now()) + last_step >= deadline:
            raise OutOfTimeError
        loop.step()
        last_step = now() - before
    return fit


def normalize_roughly(model: EnergyModel, rng: np.random.Generator, tolerance: float) -> float:
    """Set a quick log Z, exact or else too low on average, which flatters the model.

    Returns about how many seconds `normalize_before` would need to reach `tolerance`.
    """
    started = now()
    if model.n_neurons <= MOST_ENUMERATED or closed_form(model) is not None:
        model.normalizer = cross_check(model, rng)[0]
        return 0.0
    chains = silent_chains(model, _ROUGH_CHAINS, rng)
    fields = fields_of(pilot_sample(chains))
    model.normalizer = rough = log_mean(forward(chains, fields, _ROUGH_STEPS, rng))
    # The check anneals both ways with four times the chains, and then looks for other modes.
    effort = min(max(rough.stderr**2 / 4 / min(tolerance, 0.02) ** 2, 1), 64)
    return (now() - started) * (8 * effort + 12)


def normalize_before(
    deadline: float, seconds: float, model: EnergyModel, rng: np.random.Generator, tolerance: float
) -> None:
    """Replace a rough log Z by one on which several methods agree. It takes about `seconds`."""
    if not seconds:
        return
    if now() + seconds >= deadline:
        raise OutOfTimeError
    model.normalizer, problem = cross_check(model, rng, tolerance)
    if problem:
        raise RejectedError(problem.split(". ")[0] + ".")
