"""Scoring candidates on the same held-out patterns, with time kept in hand to refit the leader."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rp_torch import backends, contract
from rp_torch.data import Raster
from rp_torch.data.folds import N_SPLITS, splits_needed
from rp_torch.evaluation.errors import blocks_of, mean_of
from rp_torch.models import EnergyModel, Independent
from rp_torch.models.records import Candidate
from rp_torch.optim.algorithm import FitReport, State
from rp_torch.optim.em.ensemble import TEAM, mixture_folds
from rp_torch.optim.loop import Loop
from rp_torch.sampling.modes import fields_of
from rp_torch.selection import budget
from rp_torch.selection.checkpoint import Checkpoint, Outcome
from rp_torch.selection.families import SMALL_MIXTURE, Design

_REFIT = 2.0  # the time kept for a fit to all the patterns, in fits to four fifths of them
_MOST_COMPONENTS, _MOST_PARAMETERS = 2**13, 2**24  # of a mixture that is given more members
_LARGE = 1024  # components, from which a mixture takes the temperature of a smaller one


class Fitted(NamedTuple):
    design: Design
    model: EnergyModel
    report: FitReport


class Contest:
    """A mixture is scored by the pilots of its own fit, and the others on the same fifths."""

    leader: Design

    def __init__(self, raster: Raster, seed: int, deadline: float, checkpoint: Checkpoint) -> None:
        self.raster, self.seed, self.deadline, self.checkpoint = raster, seed, deadline, checkpoint
        self.split_of = mixture_folds(raster, seed).of % N_SPLITS
        self.n_splits = splits_needed(len(raster))
        self.scored = self.split_of < self.n_splits
        self.blocks = blocks_of(raster[self.scored])
        self.tolerance = 0.005 * max(1, raster.n_neurons / 300)  # nats, of log Z
        self.candidates: list[Candidate] = []
        self.best = Outcome(Candidate("", -math.inf, None, 0.0))
        self.validated: dict[Design, Fitted] = {}  # the leader, as fitted to the first split
        self.small: Fitted | None = None  # the small mixture, as fitted to all the patterns
        self.temperature: float | None = None  # of the last mixture
        self.cut_short = False

    def score(self, design: Design) -> float:
        """Validation bits per pattern, or −∞ if there are none."""
        outcome = self.checkpoint.outcomes.get(str(design)) or self._try(design)
        if outcome.tuned:
            self.temperature = outcome.tuned["temperature"]
        candidate = outcome.candidate
        if outcome.bits is not None:
            lead, doubt = self._lead(outcome.bits)
            # Parts of a recording can differ so much that one fifth ranks close models by chance.
            # The mixture then stays: it is exact, and will gain from more members.
            if lead > (doubt if self.best.tuned and not outcome.tuned else 0):
                self.leader, self.best = design, outcome
            elif lead > 0:
                why = "Its lead over the mixture is within the error."
                candidate = replace(candidate, rejected=why)
        self.validated = {d: fit for d, fit in self.validated.items() if d == self.leader}
        self.candidates.append(candidate)
        return -math.inf if candidate.bits_per_pattern is None else candidate.bits_per_pattern

    def finish(self) -> tuple[Fitted, str, str | None]:
        """The model to return, the outcome in words, and the part of them to warn of."""
        design, caveat = self.leader, None
        if self.cut_short:
            caveat = "The time budget ended the search early. A larger time_budget may do better."
        spare = self.small if design == SMALL_MIXTURE else self.validated.get(design)
        larger = self._with_more_members(design)
        try:
            if spare and spare is self.small and larger == design:
                chosen = spare
            else:
                chosen = self.fit_to_all(larger, self.deadline if spare else math.inf)
        except budget.RejectedError as error:
            chosen = spare or self.fit_to_all(SMALL_MIXTURE, math.inf)
            if spare is not self.small or not spare:
                instead = "fitted to only four fifths of the patterns" if spare else "a mixture"
                caveat = (
                    f"The model is {instead}, since the refit failed. {error} Try a larger "
                    "time_budget or another seed."
                )
                return chosen, f"Chose {design}. {caveat}", caveat
        message = f"Chose {design} and refitted it to all {len(self.raster):,} patterns"
        more = chosen.design.n_members > design.n_members
        message += f", with {chosen.design.n_members} members." if more else "."
        return chosen, f"{message} {caveat}" if caveat else message, caveat

    def fit_to_all(self, design: Design, deadline: float) -> Fitted:
        tuned: State = {}
        if self.best.tuned and (design.family, design.size) == ("mixture", self.leader.size):
            tuned = self.best.tuned
        loop = budget.start_before(deadline, design, self.raster, self.seed, **tuned)
        return self._complete(design, loop, deadline)

    def _complete(self, design: Design, loop: Loop, deadline: float) -> Fitted:
        report, rng = budget.finish_before(deadline, loop), np.random.default_rng([self.seed, 1])
        seconds = budget.normalize_roughly(loop.model, rng, self.tolerance)
        budget.normalize_before(deadline, seconds, loop.model, rng, self.tolerance)
        return Fitted(design, loop.model, report)

    def _try(self, design: Design) -> Outcome:
        started = budget.now()
        # It must leave time for the leader's refit, and for its own should it win.
        left = self.deadline - started
        share = self.n_splits / (self.n_splits + _REFIT)
        deadline = started + min(share * left, left - self.best.refit_seconds)
        try:
            if design.family == "independent":
                outcome = self._scored(design, self._independent_bits())
            elif self.cut_short and deadline - started < self.candidates[-1].seconds / 2:
                raise budget.OutOfTimeError  # even setting it up might overrun
            elif design.family == "mixture":
                outcome = self._pilot(
                    design, self.deadline if design == SMALL_MIXTURE else deadline
                )
            else:
                outcome = self._validate(design, deadline)
        except budget.RejectedError as error:
            outcome = Outcome(
                Candidate(str(design), None, None, budget.now() - started, str(error))
            )
            if isinstance(error, budget.OutOfTimeError):  # a resumed search tries it again
                self.cut_short = True
                return outcome
        outcome.candidate = replace(outcome.candidate, seconds=budget.now() - started)
        self.checkpoint.add(outcome)
        return outcome

    def _independent_bits(self) -> np.ndarray:
        model, bits = Independent(self.raster.n_neurons), np.zeros(len(self.raster))
        for split in range(self.n_splits):
            held, patterns = self.split_of == split, self.raster.patterns
            contract.write_readout(model, fields := fields_of(patterns.numpy()[~held]))
            energies = backends.select(model).energies(patterns[held])
            bits[held] = -(energies + np.logaddexp(0, -fields).sum()) / math.log(2)
        return bits[self.scored]

    def _pilot(self, design: Design, deadline: float) -> Outcome:
        temperature = self.temperature if design.size >= _LARGE else None
        loop = budget.start_before(
            deadline, design, self.raster, self.seed, temperature=temperature
        )
        fit = budget.tune_before(deadline, loop)
        outcome = self._scored(design, fit.held_out[self.scored] / math.log(2))
        epoch = loop.seconds / fit.iteration / self.n_splits * TEAM / design.n_members
        outcome.refit_seconds = _REFIT * epoch * fit.recipe.n_epochs
        outcome.tuned = {"resume": loop.state_dict(), "temperature": fit.recipe.temperature}
        if design == SMALL_MIXTURE:  # whatever else happens, there is this to return
            self.small = self._complete(design, loop, math.inf)
            outcome.refit_seconds /= _REFIT
        else:
            budget.normalize_roughly(loop.model, np.random.default_rng(self.seed), self.tolerance)
            report = replace(loop.report(), converged=True, message="Its pilots have ended.")
            self.validated[design] = Fitted(design, loop.model, report)
        return outcome

    def _validate(self, design: Design, deadline: float) -> Outcome:
        """Fit it to one split after another, for as long as it is ahead of the leader."""
        started, rng = budget.now(), np.random.default_rng([self.seed, 2])
        tolerance, bits = (
            self.tolerance * math.sqrt(self.n_splits),
            np.full(len(self.raster), np.nan),
        )
        fits: list[Fitted] = []
        costs: list[float] = []

        def measure(split: int) -> float:
            model, held = fits[split].model, self.split_of == split
            energies = backends.select(model).energies(self.raster.patterns[held])
            bits[held] = -(energies + contract.log_z(model).value) / math.log(2)
            return contract.log_z(model).stderr / math.log(2)

        for split in range(self.n_splits):
            loop = budget.start_before(
                deadline, design, self.raster[self.split_of != split], self.seed
            )
            fits.append(Fitted(design, loop.model, budget.finish_before(deadline, loop)))
            costs.append(budget.normalize_roughly(loop.model, rng, tolerance))
            roughness = measure(split)
            lead, doubt = self._lead(bits[self.scored])
            if lead + 2 * roughness + (doubt / 2 if split + 1 < self.n_splits else 0) < 0:
                best = self.best.candidate
                score = (best.bits_per_pattern or 0.0) + lead
                return Outcome(replace(best, name=str(design), bits_per_pattern=score))

        for split, seconds in enumerate(costs):  # only one that may win is worth a careful log Z
            budget.normalize_before(deadline, seconds, fits[split].model, rng, tolerance)
            measure(split)
        self.validated[design] = fits[0]
        outcome = self._scored(design, bits[self.scored])
        outcome.refit_seconds = _REFIT * (budget.now() - started) / self.n_splits
        return outcome

    def _scored(self, design: Design, bits: np.ndarray) -> Outcome:
        mean = mean_of(bits, self.blocks)
        return Outcome(Candidate(str(design), float(mean.value), float(mean.stderr), 0.0), bits)

    def _lead(self, bits: np.ndarray) -> tuple[float, float]:
        """The mean gain on the leader where `bits` are known, and its standard error."""
        if self.best.bits is None:
            return math.inf, 0.0
        known = ~np.isnan(bits)
        blocks = np.unique(self.blocks[known], return_inverse=True)[1]
        lead = mean_of((bits - self.best.bits)[known], blocks)
        return float(lead.value), float(np.nan_to_num(lead.stderr))

    def _with_more_members(self, design: Design) -> Design:
        """On average more members only help, so a mixture gets up to 32, as time and size allow."""
        size = min(_MOST_COMPONENTS, _MOST_PARAMETERS // self.raster.n_neurons)
        n_teams = (self.deadline - budget.now()) / max(self.best.refit_seconds, 1e-9)
        for n_members in (32, 16, 8, 4) if design.family == "mixture" else ():
            if n_members * design.size <= size and n_members <= TEAM * n_teams:
                return replace(design, n_members=n_members)
        return design
