"""`rp.autofit(given=…)`: choose among conditional models on held-out runs.

The candidates grow from a GLM to a hidden layer over an energy. One that is trained by Adam stops
early, and so never learns from its held-out runs. If it wins, it is fitted again with other runs
held out for as long as time allows, and the fits are averaged.
"""

import copy
import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from time import perf_counter as now
from typing import NamedTuple, cast

import numpy as np
import torch
from tqdm import tqdm

from rp_torch import seeding
from rp_torch.checks import check_positive, warn
from rp_torch.contract.matching import Patterns
from rp_torch.data import Raster, as_raster
from rp_torch.data.covariates import period_of
from rp_torch.errors import ArgumentError
from rp_torch.evaluation.errors import blocks_of, mean_of
from rp_torch.fitting import calibrate_decoders
from rp_torch.models import Conditional, KPairwise
from rp_torch.models.binwise import Binwise
from rp_torch.models.drives import History, Tuning
from rp_torch.models.drives.base import Drive
from rp_torch.models.drives.history import mean_history
from rp_torch.models.records import Candidate, Search
from rp_torch.optim.conditional.fit import ConditionalFit, hold_out
from rp_torch.optim.loop import Loop
from rp_torch.selection.checkpoint import Checkpoint

PAST = "past"
MOST_MEMBERS = 5
_LONGEST_LAG = 256  # bins
_MOST_PAIRED = 200  # neurons that get an energy
_MOST_SCORED = 12_000  # held-out bins
_CHECKPOINT_SECONDS = 30.0
_COUPLED_COST = 0.15  # of a coupled GLM, in uncoupled ones for each neuron


@dataclass(frozen=True)
class Design:
    """A candidate: a drive for each thing given, and perhaps a k-pairwise energy."""

    given: tuple[str, ...]
    coupled: bool = False
    hidden: int = 0
    has_energy: bool = False

    def __str__(self) -> str:
        past = "everyone's past" if self.coupled else "own past"
        past += f" + {self.hidden} hidden units" if self.hidden else ""
        parts = [past if name == PAST else f"tuning to {name}" for name in self.given]
        return " + ".join([*parts, *["k-pairwise"] * self.has_energy])

    @property
    def is_linear(self) -> bool:
        return not self.hidden and not self.has_energy

    def build(self, raster: Raster) -> Conditional:
        n, drives = raster.n_neurons, list[Drive]()
        for name in self.given:
            if name == PAST:
                longest = min(_LONGEST_LAG, np.bincount(raster.runs).max(), len(raster) // 64 + 1)
                # With nearly as many counts as bins, a hidden layer learns the bins by heart.
                n_windows = min(int(longest).bit_length(), max(6, len(raster) // (6 * n)))
                edges = [2**k for k in range(n_windows)]
                drives.append(History(n, edges, coupled=self.coupled, hidden=self.hidden))
            else:
                drives.append(Tuning(n, name, period=period_of(raster.covariates[name])))
        return Conditional(KPairwise(n) if self.has_energy else None, *drives)


class _Fitted(NamedTuple):
    design: Design
    loop: Loop
    log_probs: np.ndarray  # of the scored bins
    seconds: float


def autofit_given(
    data: Patterns,
    given: str | Sequence[str],
    seed: int | None,
    time_budget: float,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool,
) -> Conditional:
    """Returns the conditional model that held-out runs prefer, with the record as `.search`."""
    started, raster = now(), as_raster(data)
    deadline = started + check_positive("time_budget", time_budget)
    plain = Design(_check_given(given, raster))
    context = [raster.runs, *(raster.covariates[name] for name in plain.given if name != PAST)]
    kept = Checkpoint(checkpoint, raster, seed, context)
    kept.seed = seeding.resolve(kept.seed)
    layout = "Fit {n_fmt} [{elapsed}{postfix}]"
    with tqdm(bar_format=layout, leave=False, disable=not progress) as bar:
        contest = _Contest(raster, kept.seed, deadline, kept, bar)
        contest.explore(plain)
        model, message = contest.finish()
    if contest.cut_short:
        caveat = "The time budget ended the search early. A larger time_budget may do better."
        message += f" {caveat}"
        warn(caveat, "time_budget")
    leader, candidates = contest.leader, tuple(contest.candidates)
    report = leader.loop.report()
    if not report.converged and not contest.cut_short:
        warn(report.message)
    seconds = contest.now() - started
    search = Search(str(leader.design), report, candidates, len(contest.scored), seconds, message)
    vars(model)["search"] = search
    return model


def _check_given(given: str | Sequence[str], raster: Raster) -> tuple[str, ...]:
    names = tuple(dict.fromkeys([given] if isinstance(given, str) else given))
    for name in names:
        if (name == PAST) == (name in raster.covariates):
            has = ", ".join(map(repr, raster.covariates)) or "none"
            raise ArgumentError(
                f"Expected given to hold {PAST!r} or the name of one covariate, got {name!r}. The "
                f"data's covariates are: {has}. Add or rename them with raster.with_covariates.",
                "given",
            )
    if PAST in names:
        raster.check_past()
    return names


class _Contest:
    """Fits designs without the same held-out runs, and scores them on those.

    A resumed search takes the same path, on which each stored fit moves the clock on by its time.
    """

    leader: _Fitted

    def __init__(
        self, raster: Raster, seed: int, deadline: float, checkpoint: Checkpoint, bar: tqdm
    ) -> None:
        self.raster, self.seed, self.deadline, self.bar = raster, seed, deadline, bar
        self.checkpoint, self.skipped = checkpoint, 0.0  # seconds
        self.fitted, held_out = hold_out(raster, seed)
        pieces = np.array_split(np.flatnonzero(held_out), 12)
        self.scored = np.concatenate([piece[: _MOST_SCORED // 12] for piece in pieces])
        self.blocks = blocks_of(raster[self.scored])
        self.candidates: list[Candidate] = []
        self.glms: dict[bool, ConditionalFit] = {}  # by whether they are coupled
        self.cut_short = False

    def explore(self, plain: Design) -> None:
        n, has_past = self.raster.n_neurons, PAST in plain.given
        self.enter(plain, math.inf)  # there must be a model, whatever the budget
        if has_past and n > 1:
            cost = self.leader.seconds * (2 + _COUPLED_COST * n)
            if cost < 0.15 * self._left():
                self.enter(replace(plain, coupled=True), 0.3)
        hidden = has_past * int(np.clip(2 ** round(math.log2(len(self.raster)) / 2), 16, 256))
        rich = replace(plain, hidden=hidden, has_energy=1 < n <= _MOST_PAIRED)
        if not rich.is_linear:
            self.enter(rich, 0.9)
        has_time = 5 * self.candidates[-1].seconds < self._left()
        if self.leader.design.coupled and rich.has_energy and has_time:
            self.enter(replace(rich, coupled=True, hidden=0), 0.4)

    def enter(self, design: Design, share: float) -> None:
        """Try a design in a share of the time left. To lead, it must win by a standard error."""
        started = self.now()
        deadline = started + share * self._left() if self.candidates else math.inf
        # A GLM ends on all the bins that it is given. Adam holds out the same runs by itself.
        train = self.raster[self.fitted] if design.is_linear else self.raster
        loop = self._fit(design, train, self.seed, deadline) if started < deadline else None
        self.cut_short |= loop is None or not loop.algorithm.done
        if loop is None or not cast(ConditionalFit, loop.algorithm).is_usable:
            reason = "It did not fit in the time budget."
            self.candidates.append(Candidate(str(design), None, None, self.now() - started, reason))
            return
        model = cast(Conditional, loop.model)
        log_probs, error = Binwise(model, self.raster).scores(self.scored, seed=self.seed)
        entry = _Fitted(design, loop, log_probs, self.now() - started)
        mean = mean_of(log_probs, self.blocks)
        bits = float(mean.value) / math.log(2), math.hypot(mean.stderr, error) / math.log(2)
        if self.candidates:
            gain = mean_of(log_probs - self.leader.log_probs, self.blocks)
            entry = entry if gain.value > math.hypot(gain.stderr, error) else self.leader
        self.leader = entry
        self.candidates.append(Candidate(str(design), *bits, self.now() - started))

    def finish(self) -> tuple[Conditional, str]:
        """The model to return, and the outcome in words."""
        design, loop, _, seconds = self.leader
        if design.is_linear:
            refit = self._fit(design, self.raster, self.seed, self.deadline)
            message = f"Chose {design} and refitted it to all {len(self.raster):,} patterns."
            if refit.algorithm.done:
                loop, self.leader = refit, self.leader._replace(loop=refit)
            else:
                self.cut_short, message = True, f"Chose {design}, fitted without the held-out runs."
        calibrate_decoders(loop)
        members = [cast(Conditional, loop.model)]
        if design.is_linear:
            return members[0], message
        while len(members) < MOST_MEMBERS and 0.8 * seconds < self._left():
            deadline = self.deadline - 0.05 * seconds
            other = self._fit(design, self.raster, self.seed + len(members), deadline)
            if not cast(ConditionalFit, other.algorithm).is_settled:
                break
            members.append(cast(Conditional, other.model))
        more = f", and averaged {len(members)} fits of it." if len(members) > 1 else "."
        return _mean_model(members), f"Chose {design}{more}"

    def _fit(self, design: Design, train: Raster, seed: int, deadline: float) -> Loop:
        self.bar.update()
        self.bar.set_postfix_str(str(design))
        name, model = f"{design}, {len(train)} patterns, seed {seed}", design.build(self.raster)
        weights, state = self.checkpoint.fits.get(name, (None, None))
        if weights and state:
            model.load_state_dict(weights)
            self.skipped += state["seconds"]
        with warnings.catch_warnings(action="ignore" if self.candidates else None):  # warn once
            loop = Loop(model, train, seed=seed, resume=state)
        fit, kept_at = cast(ConditionalFit, loop.algorithm), loop.seconds
        if design.is_linear:
            self.glms[design.coupled] = fit
        elif not state and seed == self.seed and self.glms[design.coupled].done:
            fit.adopt(self.glms[design.coupled])  # it was fitted without the same runs

        def keep(*_: object) -> None:
            nonlocal kept_at
            if fit.done or loop.seconds >= kept_at + _CHECKPOINT_SECONDS:
                self.checkpoint.keep(name, loop)
                kept_at = loop.seconds

        loop.run(keep, deadline=deadline - self.skipped)
        return loop

    def now(self) -> float:
        return now() + self.skipped

    def _left(self) -> float:
        return self.deadline - self.now()


@torch.no_grad()
def _mean_model(members: list[Conditional]) -> Conditional:
    """The model with the members' mean logits and energy. Its score is at least their mean."""
    first = members[0]
    parts = []
    for alike in zip(*(member.parts for member in members), strict=True):
        if isinstance(alike[0], History):
            parts.append(mean_history(cast(Sequence[History], alike)))
            continue
        parts.append(copy.deepcopy(alike[0]))  # its output is linear in its parameters
        for name, parameter in parts[-1].named_parameters():
            parameter.copy_(torch.stack([part.get_parameter(name) for part in alike]).mean(0))
    model = Conditional.from_settings({}, *parts)
    model.unit_ids, model.bin_size = first.unit_ids, first.bin_size
    model.calibrations = first.calibrations
    return model
