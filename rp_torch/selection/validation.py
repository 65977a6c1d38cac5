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

_CLEAR, _ENOUGH = 4, 300  # a lead of so many errors, on so many patterns, needs no further split
_COARSEST = 0.03  # nats, of log Z in a comparison
_UNCONVERGED = "Its fit did not converge."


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
            raise RejectedError(_UNCONVERGED)
        return Fitted(design, loop, model, report)

    def fit_to_all(self, design: Design, deadline: float, options: State | None = None) -> Fitted:
        """The model of all the patterns, ready for use."""
        fitted = self.train(design, self.raster, deadline, options=options)
        rng = np.random.default_rng([self.seed, 1])
        if seconds := normalize_roughly(fitted.model, rng, self.tolerance):
            # An error of a twentieth of the score's own adds 0.1% to it.
            unseen = min((self.best.candidate.stderr or 0) * math.log(2) / 20, _COARSEST)
            self.budget.normalize(fitted.model, rng, max(self.tolerance, unseen), seconds, deadline)
        calibrate_decoders(fitted.loop)
        return fitted._replace(ending=f" and refitted it to all {len(self.raster):,} patterns")

    def cross_validate(self, design: Design, deadline: float) -> Outcome:
        """Fit a design to one split after another, until it is clear whether it beats the leader.

        A design that wins before the last split sets the patterns on which later ones are scored.
        """
        started, rng = self.budget.spent, np.random.default_rng([self.seed, 2])
        bits, errors = np.full(len(self.raster), np.nan), np.zeros(len(self.splits))
        rough: dict[int, tuple[Model, float]] = {}

        def measure(split: int, model: Model) -> tuple[float, float]:
            rows = np.flatnonzero(self.splits[split][1])
            scores = Binwise(model, self.raster).scores(rows, seed=self.seed)
            bits[rows], errors[split] = (value / math.log(2) for value in scores)
            return self._lead(bits[self.scored])

        @functools.cache
        def trails(split: int, model: Model, _iteration: int) -> bool:
            normalize_roughly(model, rng, self.tolerance)
            return measure(split, model)[0] + 2 * errors[split] < 0

        def gives_up(split: int, loop: Loop) -> bool:
            """A fit that has failed its test gets another, longer round only if it is ahead."""
            failed = getattr(loop.algorithm, "verdict", None) and not loop.algorithm.done
            return bool(failed) and trails(split, loop.model, loop.algorithm.iteration)

        n_splits = self._splits_scored
        for split, (rows, _) in enumerate(self.splits[:n_splits]):
            raster = self.raster if design.holds_out_itself else self.raster[rows]
            fitted = self.train(design, raster, deadline, until=functools.partial(gives_up, split))
            self.validated.setdefault(design, fitted)
            if not (lost := gives_up(split, fitted.loop)):
                self.budget.cut_short |= not fitted.loop.algorithm.done
                if seconds := normalize_roughly(fitted.model, rng, self.tolerance):
                    rough[split] = fitted.model, seconds
            lead, doubt = measure(split, fitted.model)
            if lost or lead + 2 * errors[split] + (doubt / 2 if split + 1 < n_splits else 0) < 0:
                score = cast(float, self.best.candidate.bits_per_pattern) + lead
                why = _UNCONVERGED if lost else None
                return Outcome(Candidate(str(design), score, self.best.candidate.stderr, 0.0, why))
            if rough and lead > _CLEAR * doubt and np.isfinite(bits).sum() >= _ENOUGH:
                n_splits = split + 1
                break
        # It may win, so it is worth a log Z that is checked, and as precise as the comparison.
        tolerance = max(self.tolerance, min(doubt / 2, _COARSEST)) * math.sqrt(n_splits)
        for split, (model, seconds) in rough.items():
            self.budget.normalize(model, rng, tolerance, seconds, deadline)
            measure(split, model)
        outcome = self.outcome_of(design, bits, math.hypot(*errors) / n_splits)
        outcome.refit_seconds = design.refit_cost * (self.budget.spent - started) / n_splits
        return outcome

    def outcome_of(self, design: Design, bits: np.ndarray, error: float = 0.0) -> Outcome:
        """The outcome of these log₂ p, `[patterns]`, whose mean has this `error` from log Z."""
        bits = bits[self.scored]
        known = ~np.isnan(bits)
        mean = mean_of(bits[known], self._blocks[known])
        score = float(mean.value)
        if not known.all():  # the record's scores must be comparable
            score = cast(float, self.best.candidate.bits_per_pattern) + self._lead(bits)[0]
        candidate = Candidate(str(design), score, math.hypot(mean.stderr, error), 0.0)
        return Outcome(candidate, bits, normalizer_error=error)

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

    @property
    def _splits_scored(self) -> int:
        """On how many of the splits the leader was scored."""
        if (bits := self.best.bits) is None:
            return len(self.splits)
        return sum(not np.isnan(bits[scored[self.scored]]).any() for _, scored in self.splits)

    @functools.cached_property
    def _blocks(self) -> Blocks:
        return blocks_of(self.raster[self.scored])

    def _lead(self, bits: np.ndarray, error: float = 0.0) -> tuple[float, float]:
        """The mean gain on the leader where `bits` are known, and its standard error."""
        if self.best.bits is None:
            return math.inf, 0.0
        known = ~np.isnan(bits) & ~np.isnan(self.best.bits)
        lead = mean_of((bits - self.best.bits)[known], self._blocks[known])
        return float(lead.value), math.hypot(np.nan_to_num(lead.stderr), error)
