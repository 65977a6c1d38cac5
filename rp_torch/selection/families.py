"""The models that `autofit` tries, and the order in which it tries them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from rp_torch import models
from rp_torch.checks import check_count
from rp_torch.data import Raster
from rp_torch.optim.likelihood.prior import default_l2

MOST_PAIRED = 400  # neurons; beyond, pairs are too many to estimate or to sample quickly
_STRENGTH_STEP, _STRENGTH_STEPS = 4, 3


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
class Design:
    """A family, named as in `model=`; its components or projections; and its regularization."""

    family: str
    size: int = 0
    n_members: int = 1
    strength: float = 1.0  # times the default l2 of pairs and projections

    def build(self, n_neurons: int, seed: int) -> models.EnergyModel:
        n, size = n_neurons, self.size
        builders: dict[str, Callable[[], models.EnergyModel]] = {
            "independent": lambda: models.Independent(n),
            "mixture": lambda: models.Mixture(n, size, n_members=self.n_members, seed=seed),
            "composite": lambda: composite(n, size, seed=seed),
            "kpairwise": lambda: models.KPairwise(n),
            "rp": lambda: models.RPCircuit(n, size, seed=seed),
            "adapted": lambda: models.AdaptedRP(n, size, seed=seed),
        }
        return builders[self.family]()

    def options(self, model: models.EnergyModel, raster: Raster) -> dict[str, Any]:
        """The options of `rp.fit`. A mixture finds its own regularization."""
        if self.strength == 1:
            return {}
        l2 = default_l2(model, raster)
        return {"l2": {k: self.strength * l2[k] for k in ("pairs", "projections") if k in l2}}

    def __str__(self) -> str:
        if self.family == "mixture":
            return f"mixture, {self.n_members} × {self.size:,} components"
        size = f", {self.size:,} projections" if self.size else ""
        return self.family + size + ("" if self.strength == 1 else f", l2 × {self.strength:g}")


def explore(raster: Raster, score: Callable[[Design], float]) -> None:
    """Call `score` on each design worth trying. It gives −∞ for one that cannot be used.

    Mixtures go first, as they are quick and exact. The composite holds the features of the other
    maximum-entropy models, so those are tried only if it comes close to the best mixture.
    """
    n, long = raster.n_neurons, len(raster) >= 5000
    floor = best = score(Design("independent"))
    if n == 1:
        return
    if long:  # something good to return if time is short
        best = max(best, score(Design("mixture", 64)))
    last = -math.inf
    for size in (64, 256, 1024) if long else (16, 64, 256):
        if (new := score(Design("mixture", size, n_members=8))) <= last:
            break
        last, best = new, max(best, new)

    size = min(40 * n, max(2000, 2 * n))
    reached = _tune(Design("composite", size), score, best)
    if reached > -math.inf and _is_far_behind(reached, best, floor):
        return
    others = [Design("kpairwise")] * (n <= MOST_PAIRED) + [Design("rp", size)]
    for design in others + [Design("adapted", min(10 * n, 2000))] * long:
        best = max(best, reached)
        reached = _tune(design, score, best)


def _is_far_behind(score: float, best: float, independent: float) -> bool:
    """Whether `score` misses over a tenth of what the best model gains on independent neurons."""
    return best - score > 0.1 * max(best - independent, 0.1)


def _tune(design: Design, score: Callable[[Design], float], best: float) -> float:
    """Strengthen the prior, or else weaken it, while three more such gains would reach `best`."""
    start = reached = score(design)
    for factor in (_STRENGTH_STEP, 1 / _STRENGTH_STEP):
        for power in range(1, _STRENGTH_STEPS + 1):
            new = score(replace(design, strength=factor**power))
            if new <= reached:
                break
            gain, reached = new - reached, new
            if reached + 3 * gain < best:
                break
        # A weaker prior may gain what the stronger one lost, but hardly more.
        if reached > start or new == -math.inf or start + (start - new) < best:
            break
    return reached
