"""The models that `autofit` tries, and the order in which it tries them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from rp_torch import models
from rp_torch.checks import check_count
from rp_torch.data import Raster
from rp_torch.data.folds import splits_needed
from rp_torch.nn.partners import find_partners
from rp_torch.optim.em.ensemble import TEAM
from rp_torch.optim.likelihood.prior import default_l2

MOST_PAIRED = 400  # neurons; beyond, pairs are too many to estimate or to sample quickly
_STRENGTH_STEP, _STRENGTH_STEPS = 4, 3
_LONG = 5000  # patterns
_CLOSE = 0.1  # of the best model's gain over independent neurons
_MOST_COUNTS = 2**22  # components × neurons × splits, for which a pilot holds 160 bytes each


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

    def build(self, raster: Raster, seed: int) -> models.EnergyModel:
        n, size = raster.n_neurons, self.size
        builders: dict[str, Callable[[], models.EnergyModel]] = {
            "independent": lambda: models.Independent(n),
            "mixture": lambda: models.Mixture(n, size, n_members=self.n_members, seed=seed),
            "composite": lambda: composite(n, size, seed=seed),
            "kpairwise": lambda: models.KPairwise(n),
            "rp": lambda: models.RPCircuit.from_data(raster, seed=seed),
            "adapted": lambda: models.AdaptedRP(n, size, seed=seed),
        }
        return builders[self.family]()

    def options(self, model: models.EnergyModel, raster: Raster) -> dict[str, Any]:
        """The options of `rp.fit`. A mixture finds its own regularization."""
        if self.family in ("independent", "mixture"):
            return {}
        l2 = default_l2(model, raster)
        return {
            "l2": {k: self.strength * l2[k] for k in ("pairs", "projections") if k in l2},
            "n_chains": 256 if len(raster) < _LONG else None,
        }

    def __str__(self) -> str:
        if self.family == "mixture":
            return f"mixture, {self.n_members} × {self.size:,} components"
        size = f", {self.size:,} projections" if self.size else ""
        return self.family + size + ("" if self.strength == 1 else f", l2 × {self.strength:g}")


Score = Callable[[Design], float]  # validation bits per pattern, or −∞ if it cannot be used
SMALL_MIXTURE = Design("mixture", 64)


def explore(raster: Raster, score: Score) -> None:
    """Call `score` on each design worth trying.

    Mixtures go first, as they are quick and exact. Each later family costs more than the last, and
    is tried only if that one came close.
    """
    n, long = raster.n_neurons, len(raster) >= _LONG
    floor = score(Design("independent"))
    if n == 1:
        return
    best = max(floor, score(SMALL_MIXTURE), _size_mixture(raster, score))
    gain = max(best - floor, 0.1)
    if n > MOST_PAIRED:
        # A circuit that large is slow, so its closest pairs alone must promise to win.
        if find_partners(raster.patterns.numpy(), 1).gain / math.log(2) > gain:
            _tune(Design("rp"), score, best, gain)
        return

    reached, strength = _tune(Design("kpairwise"), score, best, gain)
    if -math.inf < reached < best - long * _CLOSE * gain:
        return
    composed = score(Design("composite", min(40 * n, 2000), strength=strength))
    if long and composed > max(best, reached + _CLOSE / 10 * gain):  # there is more than pairs
        for design in (Design("rp"), Design("adapted", min(10 * n, 2000))):
            _tune(design, score, composed, gain)


def _size_mixture(raster: Raster, score: Score) -> float:
    """The best score, as the components grow fourfold or else shrink."""
    most = _MOST_COUNTS // (raster.n_neurons * splits_needed(len(raster)))
    sizes = [size for size in (4, 16, 64, 256, 1024) if size <= max(most, 4)]
    start = min(3 if len(raster) >= _LONG else 2, len(sizes) - 1)
    first = best = score(Design("mixture", sizes[start], TEAM))
    for others in (sizes[start + 1 :], sizes[:start][::-1]):
        for size in others:
            if (new := score(Design("mixture", size, TEAM))) <= best:
                break
            best = new
        if best > first:
            break
    return best


def _tune(design: Design, score: Score, best: float, gain: float) -> tuple[float, float]:
    """The best score and its strength. `best` is the score to beat, and `gain` what that gained.

    The prior is strengthened, or else weakened, while three more such steps would reach `best`.
    """
    start = reached = score(design)
    strength = 1.0
    if -math.inf < start < best - 2 * _CLOSE * gain:
        return reached, strength
    for factor in (_STRENGTH_STEP, 1 / _STRENGTH_STEP):
        for power in range(1, _STRENGTH_STEPS + 1):
            new = score(replace(design, strength=factor**power))
            if new <= reached:
                break
            step, reached, strength = new - reached, new, factor**power
            if reached + 3 * step < best:
                break
        # A weaker prior may gain what the stronger one lost, but hardly more.
        if reached > start or new == -math.inf or start + (start - new) < best:
            break
    return reached, strength
