"""The search of `autofit`, which scores every candidate on the same held-out patterns."""

import functools
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from rp_torch import progress
from rp_torch.data import Raster
from rp_torch.evaluation.errors import Blocks, blocks_of, mean_of
from rp_torch.fitting import calibrate_decoders
from rp_torch.models import Model
from rp_torch.models.binwise import Binwise
from rp_torch.models.records import Candidate
from rp_torch.optim.algorithm import FitReport, State
from rp_torch.optim.loop import Loop
from rp_torch.selection.budget import Budget, OutOfTimeError, RejectedError, normalize_roughly
from rp_torch.selection.checkpoint import Checkpoint, Outcome

Split = tuple[np.ndarray, np.ndarray]  # masks `[patterns]` of those to fit and those to score


class Fitted(NamedTuple):
    design: "Design"
    loop: Loop
    model: Model
    report: FitReport
    ending: str = ""  # of the sentence that names the winner, if this model is its refit


class Design(ABC):
    """A candidate before it is fitted. Its `str` is its name in the record and in a checkpoint."""

    family: str  # designs of one family differ only in size or regularization
    keeps_lead = False  # whether another family must beat it by a standard error
    is_stored_whole = False  # whether its fits are kept, and not just its score
    holds_out_itself = False  # whether its fit leaves out the validation patterns unasked
    must_converge = True  # or else it is judged by its score alone
    refit_cost = 2.0  # the time to keep for its refit, in fits to four fifths of the patterns

    @abstractmethod
    def build(self, raster: Raster, seed: int) -> tuple[Model, State]:
        """The untrained model, and the options of its fit."""

    def prepare(self, search: "Selection", loop: Loop) -> None:  # noqa: B027
        """Act on a fit that is about to start or resume."""

    def validate(self, search: "Selection", deadline: float) -> Outcome:
        return search.cross_validate(self, deadline)

    def refit(self, search: "Selection", deadline: float) -> Fitted:
        """The model to return, once this design has won."""
        return search.fit_to_all(self, deadline)


class Selection:
    """A search in progress. A family's `explore` calls `score`, and `finish` returns the winner.

    The first design has no deadline, and its errors are raised, since there must be a model.
    """

    leader: Design

    def __init__(
        self,
        raster: Raster,
        splits: list[Split],
        budget: Budget,
        kept: Checkpoint,
        bar: progress.Bar,
    ) -> None:
        self.raster, self.splits, self.budget = raster, splits, budget
        self.checkpoint, self.seed, self.bar = kept, kept.seed, bar
        self.scored = np.flatnonzero(np.any([scored for _, scored in splits], axis=0))
        self.tolerance = 0.005 * max(1, raster.n_neurons / 300)  # nats, of log Z
        self.outcomes: list[Outcome] = []
        self.best = Outcome(Candidate("", None, None, 0.0))  # the leader's
        self.validated: dict[Design, Fitted] = {}  # the fits that gave the scores, while of use
        self._wasted = 0.0  # the most seconds that a design took before it ran out of time

    def score(self, design: Design, share: float | None = None) -> float:
        """Validation bits per pattern, or −∞ if there are none.

        The design gets a `share` of the time left, by default one that leaves enough to refit it.
        """
        if outcome := self.checkpoint.outcomes.get(str(design)):
            self.budget.count(outcome.candidate.seconds)
        else:
            outcome = self._try(design, share or 1 / (1 + design.refit_cost / len(self.splits)))
        candidate = outcome.candidate
        if outcome.bits is not None:
            # Parts of a recording can differ so much that one fifth ranks close models by chance.
            lead, doubt = self._lead(outcome.bits, outcome.normalizer_error)
            is_guarded = doubt and self.leader.keeps_lead and design.family != self.leader.family
            if lead > (doubt if is_guarded else 0):
                self.leader, self.best = design, outcome
            elif lead > 0:
                why = f"Its lead over {self.leader} is within the error."
                outcome = replace(outcome, candidate=replace(candidate, rejected=why))
        self.outcomes.append(outcome)
        for other in [d for d in self.validated if d != self.leader and not d.is_stored_whole]:
            del self.validated[other]
        return -math.inf if candidate.bits_per_pattern is None else candidate.bits_per_pattern

    def finish(self) -> tuple[Fitted, str]:
        """The model to return, and what to warn of."""
        design, caveat = self.leader, ""
        self.bar.set_description_str(f"Refitting {design}")
        try:
            chosen = design.refit(self, self.budget.total if design in self.validated else math.inf)
        except RejectedError as error:
            if design not in self.validated:  # its score came from a checkpoint
                design.validate(self, math.inf)
            calibrate_decoders((chosen := self.validated[design]).loop)
            if not chosen.ending:
                caveat = (
                    "The model was fitted without the validation patterns, since the refit "
                    f"failed. {error} Try a larger time_budget or another seed."
                )
        if self.budget.cut_short and not caveat:
            caveat = "The time budget ended the search early. A larger time_budget may do better."
        return chosen, caveat or ("" if chosen.report.converged else chosen.report.message)

    def train(
        self,
        design: Design,
        raster: Raster,
        deadline: float,
        member: int = 0,
        until: Callable[[Loop], bool] = lambda _: False,
        options: State | None = None,
    ) -> Fitted:
        """Fit a design, to its end or `until`. Each `member` of an average has another seed."""
        self.budget.require(0, deadline)
        seed = self.seed + member
        name = f"{design}, {len(raster)} patterns, seed {seed}"
        try:  # what is wrong with the data is said once, and a candidate's troubles are recorded
            with warnings.catch_warnings(action="ignore" if self.outcomes else None):
                model, settings = design.build(raster, seed)
                if name in self.checkpoint.fits:
                    weights, settings["resume"] = self.checkpoint.fits[name]
                    model.load_state_dict(weights)
                    self.budget.count(settings["resume"]["seconds"])
                loop = Loop(model, raster, seed=seed, **settings | (options or {}))
        except ValueError as error:  # such as a model that is too large for this machine
            if not self.outcomes:
                raise
            raise RejectedError(str(error)) from error
        design.prepare(self, loop)
        keep = [self.checkpoint.keeper(name, loop)] if design.is_stored_whole else []
        loop.run(*keep, deadline=self.budget.started + deadline, until=until)
        if not (loop.algorithm.done or until(loop) or getattr(loop.algorithm, "is_usable", False)):
            raise OutOfTimeError
        report = loop.report()
        if design.must_converge and self.outcomes and not (report.converged or until(loop)):
            raise RejectedError("Its fit did not converge.")
        return Fitted(design, loop, model, report)

    def fit_to_all(self, design: Design, deadline: float, options: State | None = None) -> Fitted:
        """The model of all the patterns, ready for use."""
        fitted = self.train(design, self.raster, deadline, options=options)
        rng = np.random.default_rng([self.seed, 1])
        if seconds := normalize_roughly(fitted.model, rng, self.tolerance):
            self.budget.normalize(fitted.model, rng, self.tolerance, seconds, deadline)
        calibrate_decoders(fitted.loop)
        return fitted._replace(ending=f" and refitted it to all {len(self.raster):,} patterns")

    def cross_validate(self, design: Design, deadline: float) -> Outcome:
        """Fit a design to one split after another, for as long as it may beat the leader."""
        started, rng = self.budget.spent, np.random.default_rng([self.seed, 2])
        n_splits, bits = len(self.splits), np.full(len(self.raster), np.nan)
        tolerance, errors = self.tolerance * math.sqrt(n_splits), np.zeros(n_splits)
        rough: dict[int, tuple[Model, float]] = {}

        def measure(split: int, model: Model) -> None:
            rows = np.flatnonzero(self.splits[split][1])
            scores = Binwise(model, self.raster).scores(rows, seed=self.seed)
            bits[rows], errors[split] = (value / math.log(2) for value in scores)

        for split, (rows, _) in enumerate(self.splits):
            raster = self.raster if design.holds_out_itself else self.raster[rows]
            fitted = self.train(design, raster, deadline)
            self.validated.setdefault(design, fitted)
            self.budget.cut_short |= not fitted.loop.algorithm.done
            if seconds := normalize_roughly(fitted.model, rng, tolerance):
                rough[split] = fitted.model, seconds
            measure(split, fitted.model)
            lead, doubt = self._lead(bits[self.scored])
            if lead + 2 * errors[split] + (doubt / 2 if split + 1 < n_splits else 0) < 0:
                score = cast(float, self.best.candidate.bits_per_pattern) + lead
                return Outcome(
                    replace(self.best.candidate, name=str(design), bits_per_pattern=score)
                )
        for split, (model, seconds) in rough.items():  # it may win, so is worth a careful log Z
            self.budget.normalize(model, rng, tolerance, seconds, deadline)
            measure(split, model)
        outcome = self.outcome_of(design, bits, math.hypot(*errors) / n_splits)
        outcome.refit_seconds = design.refit_cost * (self.budget.spent - started) / n_splits
        return outcome

    def outcome_of(self, design: Design, bits: np.ndarray, error: float = 0.0) -> Outcome:
        """The outcome of these log₂ p, `[patterns]`, whose mean has this `error` from log Z."""
        mean = mean_of(bits[self.scored], self._blocks)
        candidate = Candidate(str(design), float(mean.value), math.hypot(mean.stderr, error), 0.0)
        return Outcome(candidate, bits[self.scored], normalizer_error=error)

    def _try(self, design: Design, share: float) -> Outcome:
        self.bar.set_description_str(f"Trying {design}")
        started, left = self.budget.spent, self.budget.left
        deadline = started + min(share * left, left - self.best.refit_seconds)
        try:
            if self.outcomes:  # even setting it up might overrun
                self.budget.require(self._wasted / 2, deadline)
            outcome = design.validate(self, deadline if self.outcomes else math.inf)
        except RejectedError as error:
            seconds = self.budget.spent - started
            outcome = Outcome(Candidate(str(design), None, None, seconds, str(error)))
            if isinstance(error, OutOfTimeError):  # a resumed search tries it again
                self.budget.cut_short, self._wasted = True, max(self._wasted, seconds)
                return outcome
        outcome.candidate = replace(outcome.candidate, seconds=self.budget.spent - started)
        if not design.is_stored_whole:
            self.checkpoint.add(outcome)
        return outcome

    @functools.cached_property
    def _blocks(self) -> Blocks:
        return blocks_of(self.raster[self.scored])

    def _lead(self, bits: np.ndarray, error: float = 0.0) -> tuple[float, float]:
        """The mean gain on the leader where `bits` are known, and its standard error."""
        if self.best.bits is None:
            return math.inf, 0.0
        known = ~np.isnan(bits)
        lead = mean_of((bits - self.best.bits)[known], self._blocks[known])
        return float(lead.value), math.hypot(np.nan_to_num(lead.stderr), error)
