"""The candidates of `autofit` that read no context, and the order in which it tries them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from rp_torch import models
from rp_torch.checks import check_count
from rp_torch.data import Raster
from rp_torch.data.folds import MIN_PATTERNS, N_SPLITS, splits_needed
from rp_torch.nn.data_wiring import ALL_PAIRS
from rp_torch.nn.partners import find_partners
from rp_torch.optim.algorithm import State
from rp_torch.optim.em.ensemble import TEAM, MixtureFit, mixture_folds
from rp_torch.optim.likelihood.prior import default_l2
from rp_torch.optim.search import GridSearch, best_of
from rp_torch.selection.budget import normalize_roughly
from rp_torch.selection.checkpoint import Outcome
from rp_torch.selection.validation import Design, Fitted, Selection, Split

MOST_PAIRED = 400  # neurons; beyond, pairs are too many to estimate or to sample quickly
_STRENGTHS = [4.0**power for power in range(-3, 4)]
_LONG = 5000  # patterns
_CLOSE = 0.1  # of the best model's gain over independent neurons
_MOST_COUNTS = 2**22  # components × neurons × splits, for which a fit holds 160 bytes each
_MOST_COMPONENTS, _MOST_PARAMETERS = 2**13, 2**24  # of a mixture that is given more members
_LARGE = 1024  # components, from which a mixture takes the temperature of a smaller one


def composite(
    n_neurons: int,
    n_projections: int = 2000,
    *,
    rates: bool = True,
    synchrony: bool = True,
    pairs: bool | None = None,
    indegree: float = 5,
    seed: int | None = None,
) -> models.Composite:
    """Rates, pairs, synchrony and random projections under one readout.

    Pairs need rates. By default there are pairs up to 400 neurons. `n_projections` may be 0.
    """
    n = check_count("n_neurons", n_neurons)
    pairs = rates and n <= MOST_PAIRED if pairs is None else pairs
    for name, value in {"rates": rates, "synchrony": synchrony, "pairs": pairs}.items():
        if not isinstance(value, bool):
            raise ValueError(f"Expected {name} to be true or false, got {value!r}.")
    if pairs and not rates:
        raise ValueError("Pairs need rates. Switch rates on, or pairs off.")
    parts: list[models.EnergyModel] = []
    if rates:
        parts.append(models.Pairwise(n) if pairs else models.Independent(n))
    if synchrony:
        parts.append(models.Synchrony(n))
    if check_count("n_projections", n_projections, minimum=0):
        parts.append(models.RPCircuit(n, n_projections, indegree, seed=seed))
    if not parts:
        raise ValueError("This composite has no features. Switch on rates or add projections.")
    return models.Composite(*parts)


@dataclass(frozen=True)
class MixtureDesign(Design):
    """A mixture chooses its own regularization on held-out patterns, which also give its score."""

    size: int
    n_members: int = 1
    family = "mixture"
    keeps_lead = True  # it is exact, and will gain from more members

    def __str__(self) -> str:
        return f"mixture, {self.n_members} × {self.size:,} components"

    def build(self, raster: Raster, seed: int) -> tuple[models.Model, State]:
        return models.Mixture(raster.n_neurons, self.size, n_members=self.n_members, seed=seed), {}

    def validate(self, search: Selection, deadline: float) -> Outcome:
        earlier = [outcome.tuned["temperature"] for outcome in search.outcomes if outcome.tuned]
        fitted = search.validated[self] = search.train(
            self,
            search.raster,
            deadline,
            until=lambda loop: cast(MixtureFit, loop.algorithm).tuned,
            options={"temperature": earlier[-1] if earlier and self.size >= _LARGE else None},
        )
        loop, fit = fitted.loop, cast(MixtureFit, fitted.loop.algorithm)
        outcome = search.outcome_of(self, fit.held_out / math.log(2))
        outcome.tuned = {"resume": loop.state_dict(), "temperature": fit.recipe.temperature}
        epoch = loop.seconds / fit.iteration / len(search.splits) * TEAM / self.n_members
        outcome.refit_seconds = self.refit_cost * epoch * fit.recipe.n_epochs  # of each team
        normalize_roughly(fitted.model, np.random.default_rng(search.seed), search.tolerance)
        if self == SMALL_MIXTURE:  # whatever else happens, there is this to return
            search.validated[self] = search.fit_to_all(self, math.inf, outcome.tuned)
            outcome.refit_seconds /= self.refit_cost
        return outcome

    def refit(self, search: Selection, deadline: float) -> Fitted:
        """On average more members only help, so it gets up to 32, as time and size allow."""
        most = min(_MOST_COMPONENTS, _MOST_PARAMETERS // search.raster.n_neurons) / self.size
        most = min(most, TEAM * search.budget.left / max(search.best.refit_seconds, 1e-9))
        n_members = next((n for n in (32, 16, 8, 4) if n <= most), self.n_members)
        fitted = search.fit_to_all(replace(self, n_members=n_members), deadline, search.best.tuned)
        more = f", with {n_members} members" if n_members > self.n_members else ""
        return fitted._replace(ending=fitted.ending + more)


@dataclass(frozen=True)
class MaxEntDesign(Design):
    """A family, named as in `model=`; its number of projections; and its regularization."""

    family: str
    size: int = 0
    strength: float = 1.0  # times the default l2 of pairs and projections

    def __str__(self) -> str:
        size = f", {self.size:,} projections" if self.size else ""
        return self.family + size + ("" if self.strength == 1 else f", l2 × {self.strength:g}")

    def build(self, raster: Raster, seed: int) -> tuple[models.Model, State]:
        n, size = raster.n_neurons, self.size
        builders: dict[str, Callable[[], models.EnergyModel]] = {
            "independent": lambda: models.Independent(n),
            "composite": lambda: composite(n, size, seed=seed),
            "kpairwise": lambda: models.KPairwise(n),
            "rp": lambda: models.RPCircuit.from_data(raster, seed=seed),
            "adapted": lambda: models.AdaptedRP(n, size, seed=seed),
        }
        model = builders[self.family]()
        l2 = default_l2(model, raster)
        return model, {
            "l2": {k: self.strength * l2[k] for k in ("pairs", "projections") if k in l2},
            "n_chains": 256 if len(raster) < _LONG else None,
        }

    def refit(self, search: Selection, deadline: float) -> Fitted:
        return search.fit_to_all(self, math.inf if self == INDEPENDENT else deadline)


INDEPENDENT, SMALL_MIXTURE = MaxEntDesign("independent"), MixtureDesign(64)


def splits(raster: Raster, seed: int) -> list[Split]:
    """The fifths that a mixture's own fit holds out, or none if the patterns are too few."""
    folds = mixture_folds(raster, seed)
    apart = folds.apart()
    if len(raster) < MIN_PATTERNS or set(folds.of[apart]) != set(folds.of):
        return []
    fifths = [folds.split([k, k + N_SPLITS]) for k in range(splits_needed(len(raster)))]
    return [(fitted, held_out & apart) for fitted, held_out in fifths]


def explore(search: Selection) -> None:
    """Score each design worth trying.

    Mixtures go first, as they are quick and exact. Each later family costs more than the last, and
    is tried only if that one came close.
    """
    raster, score = search.raster, search.score
    n, long = raster.n_neurons, len(raster) >= _LONG
    floor = score(INDEPENDENT)
    if n == 1:
        return
    small, most = score(SMALL_MIXTURE, 1.0), _MOST_COUNTS // (n * splits_needed(len(raster)))
    most = min(most, max(len(raster) // 2, 256))
    sizes = [size for size in (4, 16, 64, 256, 1024) if size <= max(most, 4)]
    by_size = GridSearch(sizes, min(256 if long else 64, sizes[-1]))
    best = max(floor, small, *by_size.run(lambda k: score(MixtureDesign(int(k), TEAM))).values())
    gain = max(best - floor, 0.1)

    def tune(design: MaxEntDesign, target: float) -> tuple[float, float]:
        """Its best score and the strength of that. One that starts far behind is left there."""
        scores = {1.0: score(design)}
        if not -math.inf < scores[1.0] < target - 2 * _CLOSE * gain:
            while strength := GridSearch(_STRENGTHS, 1.0, target=target).next(scores):
                scores[strength] = score(replace(design, strength=strength))
        return max(scores.values()), best_of(scores)

    if n > MOST_PAIRED:
        # A circuit that large is slow, so its closest pairs alone must promise to win.
        if find_partners(raster.patterns.numpy(), 1).gain / math.log(2) > gain:
            tune(MaxEntDesign("rp"), best)
        return
    reached, strength = tune(MaxEntDesign("kpairwise"), best)
    if -math.inf < reached < best - long * _CLOSE * gain:
        return
    wired = score(MaxEntDesign("rp"))
    if wired <= reached:  # pairs matter most
        score(MaxEntDesign("composite", min(40 * n, 2000), strength))
    elif long and n > ALL_PAIRS and wired > best:  # a search may find what the wiring left out
        tune(MaxEntDesign("adapted", min(10 * n, 2000)), wired)
