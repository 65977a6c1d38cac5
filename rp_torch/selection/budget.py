"""The clock of a search, and estimates of log Z that take account of it."""

from time import perf_counter as now

import numpy as np

from rp_torch.checks import MOST_ENUMERATED
from rp_torch.models import Model
from rp_torch.models.parts import energy_alone, parts_of
from rp_torch.normalization.ais import forward, log_mean, short_sample, silent_chains
from rp_torch.normalization.cross_check import cross_check
from rp_torch.normalization.exact import closed_form
from rp_torch.sampling.modes import fields_of

_ROUGH_CHAINS, _ROUGH_STEPS = 256, 128


class RejectedError(Exception):
    """A candidate cannot be used, for the reason given."""


class OutOfTimeError(RejectedError):
    def __init__(self) -> None:
        super().__init__("It did not fit in the time budget.")


class Budget:
    """The seconds that a search may take. A deadline is a value of `spent`.

    Work that a checkpoint restores counts with the time that it first took, so that a resumed
    search makes the same decisions as an uninterrupted one.
    """

    def __init__(self, total: float) -> None:
        self.total, self.started, self.cut_short = total, now(), False

    @property
    def spent(self) -> float:
        return now() - self.started

    @property
    def left(self) -> float:
        return self.total - self.spent

    def count(self, seconds: float) -> None:
        self.started -= seconds

    def require(self, seconds: float, deadline: float) -> None:
        if self.spent + seconds >= deadline:
            raise OutOfTimeError

    def normalize(
        self, model: Model, rng: np.random.Generator, tolerance: float, cost: float, deadline: float
    ) -> None:
        """Replace a rough log Z by one on which several methods agree, in about `cost` seconds."""
        self.require(cost, deadline)
        energy = energy_alone(model)
        energy.normalizer, problem = cross_check(energy, rng, tolerance)
        if problem:
            raise RejectedError(problem.split(". ")[0] + ".")


def normalize_roughly(model: Model, rng: np.random.Generator, tolerance: float) -> float:
    """Set a quick log Z, exact or else too low on average, which flatters the model.

    Returns about how many seconds an estimate within `tolerance` would take, or 0 if exact.
    """
    started, (energy, drives) = now(), parts_of(model)
    if energy is None or drives:  # each bin has a Z of its own
        return 0.0
    if energy.n_neurons <= MOST_ENUMERATED or closed_form(energy) is not None:
        energy.normalizer = cross_check(energy, rng)[0]
        return 0.0
    chains = silent_chains(energy, _ROUGH_CHAINS, rng)
    fields = fields_of(short_sample(chains))
    energy.normalizer = rough = log_mean(forward(chains, fields, _ROUGH_STEPS, rng))
    # The check anneals both ways with four times the chains, and then looks for other modes.
    effort = min(max(rough.stderr**2 / 4 / min(tolerance, 0.02) ** 2, 1), 64)
    return (now() - started) * (8 * effort + 12)
