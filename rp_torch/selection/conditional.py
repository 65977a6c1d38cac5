"""The candidates of `autofit(given=…)`, which grow from a GLM to a hidden layer over an energy.

One that is trained by Adam stops early, and so never learns from its held-out bins. If it wins, it
is fitted again with other bins held out for as long as time allows, and the fits are averaged.
"""

import copy
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Self, cast

import numpy as np
import torch

from rp_torch.data import Raster
from rp_torch.data.covariates import period_of
from rp_torch.errors import ArgumentError
from rp_torch.fitting import calibrate_decoders
from rp_torch.models import Conditional, KPairwise
from rp_torch.models.drives import Constant, Drive, History, Tuning
from rp_torch.models.drives.history import mean_history
from rp_torch.optim.algorithm import State
from rp_torch.optim.conditional.fit import ConditionalFit, hold_out
from rp_torch.optim.loop import Loop
from rp_torch.selection.budget import OutOfTimeError
from rp_torch.selection.validation import Design, Fitted, Selection, Split

PAST = "past"
MOST_MEMBERS = 5
_LONGEST_LAG = 256  # bins
_MOST_PAIRED = 200  # neurons that get an energy
_MOST_SCORED, _PIECES = 12_000, 12  # held-out bins, and the stretches in which they are taken
_COUPLED_COST = 0.15  # of a coupled GLM, in uncoupled ones for each neuron


def check_given(given: str | Sequence[str], raster: Raster) -> tuple[str, ...]:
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


@dataclass(frozen=True)
class ConditionalDesign(Design):
    """A drive for each thing given, and perhaps a k-pairwise energy."""

    periods: dict[str, float | list[float | None] | None] = field(compare=False)  # by name given
    edges: tuple[int, ...]  # of the windows of the past
    coupled: bool = False
    hidden: int = 0
    has_energy: bool = False
    counts: bool = False
    keeps_lead = is_stored_whole = True
    must_converge = False
    refit_cost = 0.0  # its validation fit can be returned, so a richer design may use all the time

    @classmethod
    def simplest(cls, raster: Raster, names: Sequence[str], counts: bool = False) -> Self:
        longest = min(_LONGEST_LAG, raster.depth.max() + 1, len(raster) // 64 + 1)
        # With nearly as many counts as bins, a hidden layer learns the bins by heart.
        n_windows = min(int(longest).bit_length(), max(6, len(raster) // (6 * raster.n_neurons)))
        periods = {k: None if k == PAST else period_of(raster.covariates[k]) for k in names}
        return cls(periods, tuple(2**k for k in range(n_windows) if PAST in names), counts=counts)

    def __str__(self) -> str:
        past = "everyone's past" if self.coupled else "own past"
        past += f" + {self.hidden} hidden units" if self.hidden else ""
        parts = [past if name == PAST else f"tuning to {name}" for name in self.periods]
        return " + ".join([*(parts or ["constant rates"]), *["k-pairwise"] * self.has_energy])

    @property
    def family(self) -> str:  # type: ignore[override]
        return str(self)  # so a richer design must lead by a standard error

    @property
    def holds_out_itself(self) -> bool:  # type: ignore[override]
        return bool(self.hidden or self.has_energy)  # Adam does; a GLM ends on all that it is given

    def build(self, raster: Raster, seed: int) -> tuple[Conditional, State]:
        n = raster.n_neurons
        drives: list[Drive] = [
            History(n, self.edges, coupled=self.coupled, hidden=self.hidden)
            if name == PAST
            else Tuning(n, name, period=period)
            for name, period in self.periods.items()
        ]
        energy = KPairwise(n) if self.has_energy else None
        return Conditional(energy, *drives or [Constant(n)], counts=self.counts), {}

    def splits(self, raster: Raster, seed: int) -> list[Split]:
        """The split that a conditional model's own fit makes, with only some bins scored."""
        reach = max(drive.reach for drive in self.build(raster, seed)[0].drives)
        fitted, held_out = hold_out(raster, seed, reach)
        for piece in np.array_split(np.flatnonzero(held_out), _PIECES):
            held_out[piece[_MOST_SCORED // _PIECES :]] = False
        return [(fitted, held_out)]

    def explore(self, search: Selection) -> None:
        """Score this design, and the richer ones that there is time for."""
        n, budget, has_past = search.raster.n_neurons, search.budget, bool(self.edges)
        search.score(self)
        cost = search.best.candidate.seconds * (2 + _COUPLED_COST * n)
        if has_past and n > 1 and cost < 0.15 * budget.left:
            search.score(replace(self, coupled=True), 0.3)
        hidden = has_past * int(np.clip(2 ** round(math.log2(len(search.raster)) / 2), 16, 256))
        rich = replace(self, hidden=hidden, has_energy=1 < n <= _MOST_PAIRED)
        if rich != self:
            search.score(rich, 0.9)
        has_time = 5 * search.outcomes[-1].candidate.seconds < budget.left
        if search.leader == replace(self, coupled=True) and rich.has_energy and has_time:
            search.score(replace(rich, coupled=True, hidden=0), 0.4)

    def prepare(self, search: Selection, loop: Loop) -> None:
        """Adam starts from the GLM that was fitted without the same bins."""
        glm = search.validated.get(replace(self, hidden=0, has_energy=False))
        is_new = loop.seed == search.seed and not loop.algorithm.iteration
        if self.holds_out_itself and is_new and glm:
            cast(ConditionalFit, loop.algorithm).adopt(cast(ConditionalFit, glm.loop.algorithm))

    def refit(self, search: Selection, deadline: float) -> Fitted:
        if not self.holds_out_itself:
            return search.fit_to_all(self, deadline)
        first, seconds = search.validated[self], search.best.candidate.seconds
        calibrate_decoders(first.loop)
        members = [first.loop.model]
        with suppress(OutOfTimeError):
            while len(members) < MOST_MEMBERS and 0.8 * seconds < search.budget.left:
                other = search.train(self, search.raster, deadline - 0.05 * seconds, len(members))
                if not cast(ConditionalFit, other.loop.algorithm).is_settled:
                    break
                members.append(other.model)
        ending = f", and averaged {len(members)} fits of it" if len(members) > 1 else ""
        mean = _mean_model(members)
        vars(mean)["penalties"] = dict(first.report.penalties)
        return first._replace(model=mean, ending=ending)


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
    model = Conditional.from_settings(first.rebuild_settings(), *parts)
    model.unit_ids, model.bin_size = first.unit_ids, first.bin_size
    model.calibrations = first.calibrations
    return model
