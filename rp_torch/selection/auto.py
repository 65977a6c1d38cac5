"""`rp.autofit`: score candidates on held-out parts of the data, and refit the best on all of it."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from rp_torch import backends, contract
from rp_torch.checks import check_positive, warn
from rp_torch.data import Raster, as_raster
from rp_torch.evaluation.errors import blocks_of, mean_of
from rp_torch.models import EnergyModel
from rp_torch.optim.algorithm import FitReport
from rp_torch.optim.cross_validation import MIN_PATTERNS, N_SPLITS, assign_folds, splits_needed
from rp_torch.optim.ranks import ALONE
from rp_torch.selection import budget
from rp_torch.selection.families import Design, explore
from rp_torch.selection.record import Candidate, Search

_TOLERANCE = 0.005  # nats, of log Z
_REFIT = 2.5  # the time kept for a fit to all the patterns, in fits to four fifths of them
_MOST_COMPONENTS, _MOST_PARAMETERS = 2**14, 2**24  # of a mixture that is given more members


def autofit(
    data: Any, seed: int | None = None, *, time_budget: float = 300.0, progress: bool = True
) -> EnergyModel:
    """The model that validation on `data` prefers, fitted to all of it and normalized.

    Mixtures and maximum-entropy models of several sizes and strengths of regularization are fitted
    to four fifths of the patterns and scored on the rest: whole trials, or else blocks spread over
    the recording. In a short recording each fifth takes its turn. A candidate that does not
    converge, or whose estimates of log Z disagree, is never chosen.

    Args:
        data: a `Raster`, or a tensor or array `[patterns, neurons]` in time order. Keep your test
            patterns out of it.
        seed: fixes every draw, and so the result, unless the budget cuts the search short.
        time_budget: seconds for the search and the last fit together. The search ends sooner if
            nothing promising is left, and warns if it had to leave candidates out.
        progress: show the candidates as they are tried.

    Returns:
        The model, with the record of the search as `.search`, which `rp.save` does not keep.
    """
    started = budget.now()
    deadline = started + check_positive("time_budget", time_budget)
    raster, seed = as_raster(data), ALONE.agree_on_seed(seed)
    contest = _Contest(raster, seed, deadline)
    caveat: str | None
    if len(raster) < MIN_PATTERNS:
        chosen = contest.fit_to_all(Design("mixture", 16, n_members=8), math.inf)
        message = caveat = (
            f"{len(raster)} patterns are too few to validate on, so this is a strongly regularized "
            f"mixture, chosen without a search. A search needs {MIN_PATTERNS} patterns."
        )
    else:
        layout = "Trying candidate {n_fmt} [{elapsed}{postfix}]"
        with tqdm(bar_format=layout, leave=False, disable=not progress) as bar:

            def score(design: Design) -> float:
                bar.update()
                bar.set_postfix_str(str(design))
                return contest.score(design)

            explore(raster, score)
            bar.bar_format = "Refitting the best candidate [{elapsed}{postfix}]"
            bar.set_postfix_str(str(contest.leader.design))
            chosen, message, caveat = contest.finish()
    if caveat:
        warn(caveat)
    model: Any = chosen.model
    n_scored = int(contest.scored.sum()) if contest.candidates else 0
    model.search = Search(
        str(chosen.design),
        chosen.report,
        tuple(contest.candidates),
        n_scored,
        budget.now() - started,
        message,
    )
    return model


class _Fitted(NamedTuple):
    design: Design
    model: EnergyModel
    report: FitReport


class _Contest:
    """Scores designs on the same held-out patterns, and keeps time in hand to refit the leader."""

    leader: _Fitted  # as fitted to the first split

    def __init__(self, raster: Raster, seed: int, deadline: float) -> None:
        self.raster, self.seed, self.deadline = raster, seed, deadline
        self.rng = np.random.default_rng([seed, 0])
        self.fold_of = assign_folds(raster, N_SPLITS, self.rng)
        self.n_splits = splits_needed(len(raster))
        self.scored = self.fold_of < self.n_splits
        self.candidates: list[Candidate] = []
        self.best = -math.inf  # the leader's score
        self.refit_seconds = 0.0
        self.cut_short = False

    def score(self, design: Design) -> float:
        """Validation bits per pattern, or −∞ if the design is rejected."""
        started, first = budget.now(), not self.candidates
        # It must leave time for the leader's refit, and for its own should it win.
        share = self.n_splits / (self.n_splits + _REFIT)
        left = self.deadline - started
        deadline = math.inf if first else started + min(share * left, left - self.refit_seconds)
        if self.cut_short and deadline - started < self.candidates[-1].seconds / 2:
            return -math.inf  # even setting it up might overrun
        try:
            fitted, bits, stderr = self._validate(design, deadline)
        except budget.RejectedError as error:
            self.cut_short |= isinstance(error, budget.OutOfTimeError)
            seconds = budget.now() - started
            self.candidates.append(Candidate(str(design), None, None, seconds, str(error)))
            return -math.inf
        seconds = budget.now() - started
        self.candidates.append(Candidate(str(design), bits, stderr, seconds))
        if bits > self.best:
            self.leader, self.best = fitted, bits
            self.refit_seconds = _REFIT * seconds / self.n_splits
        return bits

    def finish(self) -> tuple[_Fitted, str, str | None]:
        """The model to return, the outcome in words, and the part of them to warn of."""
        design, caveat = self.leader.design, None
        if self.cut_short:
            caveat = "The time budget ended the search early. A larger time_budget may do better."
        try:
            deadline = math.inf if design.family == "independent" else self.deadline
            chosen = self.fit_to_all(self._with_more_members(design), deadline)
            message = f"Chose {design} and refitted it to all {len(self.raster):,} patterns"
            more = chosen.design.n_members > design.n_members
            message += f", with {chosen.design.n_members} members." if more else "."
        except budget.RejectedError as error:
            chosen, message = self.leader, f"Chose {design}."
            caveat = (
                "The model is fitted to only four fifths of the patterns, since its refit failed. "
                f"{error} Try a larger time_budget or another seed."
            )
        return chosen, f"{message} {caveat}" if caveat else message, caveat

    def fit_to_all(self, design: Design, deadline: float) -> _Fitted:
        model, report = budget.fit_before(deadline, design, self.raster, self.seed)
        seconds = budget.normalize_roughly(model, self.rng, _TOLERANCE)
        budget.normalize_before(deadline, seconds, model, self.rng, _TOLERANCE)
        return _Fitted(design, model, report)

    def _validate(self, design: Design, deadline: float) -> tuple[_Fitted, float, float]:
        tolerance = _TOLERANCE * math.sqrt(self.n_splits)
        fits, costs, energies = [], [], np.zeros(len(self.raster))
        for split in range(self.n_splits):
            held = self.fold_of == split
            model, report = budget.fit_before(deadline, design, self.raster[~held], self.seed)
            fits.append(_Fitted(design, model, report))
            costs.append(budget.normalize_roughly(model, self.rng, tolerance))
            energies[held] = backends.select(model).energies(self.raster.patterns[held])

        bits, stderr, doubt = self._bits(fits, energies)
        if bits + 4 * doubt >= self.best:  # only one that may win is worth a careful log Z
            for fit, seconds in zip(fits, costs, strict=True):
                budget.normalize_before(deadline, seconds, fit.model, self.rng, tolerance)
            bits, stderr, _ = self._bits(fits, energies)
        return fits[0], bits, stderr

    def _bits(self, fits: list[_Fitted], energies: np.ndarray) -> tuple[float, float, float]:
        """The score, its standard error, and the part of that which comes from log Z."""
        log_z, errors = np.array([contract.log_z(fit.model) for fit in fits]).T / math.log(2)
        log_probs = -energies[self.scored] / math.log(2) - log_z[self.fold_of[self.scored]]
        mean = mean_of(log_probs, blocks_of(self.raster[self.scored]))
        doubt = float(np.linalg.norm(errors)) / len(fits)
        return float(mean.value), math.hypot(mean.stderr, doubt), doubt

    def _with_more_members(self, design: Design) -> Design:
        """On average more members only help, so a mixture gets up to 32, as time and size allow."""
        size = min(_MOST_COMPONENTS, _MOST_PARAMETERS // self.raster.n_neurons)
        affordable = (
            design.n_members * (self.deadline - budget.now()) / max(self.refit_seconds, 1e-9)
        )
        if design.family == "mixture":
            for n_members in (32, 16):
                if n_members * design.size <= size and n_members <= affordable:
                    return replace(design, n_members=n_members)
        return design
