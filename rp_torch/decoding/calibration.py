"""What a decoder learns from the training data, and how its posterior is calibrated.

Two things are chosen on held-out bins, one after the other. The motion, the weight of each bin's
evidence and whether a regression replaces both are chosen for the smallest error, and they alone
decide the estimate.

The posterior is then still too sure on real data, because the population's code drifts against the
measured covariate. So it is widened until its 90% region holds the truth in 90% of those bins.
Widening moves a posterior's mean toward the middle of the grid, so the estimate is taken before it.
"""

from dataclasses import asdict, dataclass, field, fields, replace
from functools import cache
from typing import Any, NamedTuple, Self, cast

import numpy as np
from scipy.optimize import brentq

from rp_torch.decoding.grid import Categories, Grid, Lattice, is_covered
from rp_torch.decoding.motion import Motion, to_likelihoods
from rp_torch.decoding.regression import Regression
from rp_torch.decoding.wiener import Wiener
from rp_torch.models.drives.splines import Axis

LEVEL = 0.9
MODES = ("smoothed", "causal", "alone")
_SEQUENCES = ("shape", "spreads", "blurs", "limits", "linear")  # fields of a `Calibration`
_WEIGHTS = 0.5 ** np.arange(8)
_GAIN = 0.002  # the share of the error that a lower weight must save
_JUDGED = 2**20  # bins times points, on which a spread is judged
_BLOCKS, _MOST_MARGIN = 20, 0.02
_NARROWEST, _FLATTEST = -2.5, 6.0  # the range of spreads by tempering
_CLOSE = 0.001  # a coverage so near its aim ends the search
_CACHED = 2**16  # numbers that are widened at a time
_LEAST = 1e-20


class Alternative(NamedTuple):
    """A regression that decodes better than the likelihood, and its arguments of `_widened`."""

    regression: Regression
    spread: float
    blurs: bool


@dataclass(frozen=True)
class Calibration:
    """All that decoding needs beside the weights. A model keeps it as plain values.

    Attributes:
        shape: that of one value of the covariate.
        anchors: those of the `Evidence`.
        weight: of each bin's log-likelihood, where bins are combined.
        spreads, blurs: for each of `MODES`, the arguments of `_widened`.
        window: the bins in each window that `novelty` measures, or 0 in a model without `limits`.
        limits: for each of `MODES`, those of `novelty`'s two measures.
        filters: by mode, the Wiener filter. Categories have none.
        alternatives: by mode, the regression on that filter's outputs, where it was chosen.
        linear: the modes whose estimate is the filter's own, as where the grid is too coarse.
        repeats: the share of an active neuron's training bins that held several spikes.
    """

    grid: Grid
    shape: tuple[int, ...]
    anchors: np.ndarray
    motion: Motion
    weight: float = 1.0
    spreads: tuple[float, ...] = (0.0, 0.0, 0.0)
    blurs: tuple[bool, ...] = (True, True, True)
    window: int = 0
    limits: tuple[list[float], ...] = ()
    filters: dict[str, Wiener] = field(default_factory=dict)
    alternatives: dict[str, Alternative] = field(default_factory=dict)
    linear: tuple[str, ...] = ()
    repeats: float = 0.0

    @property
    def values(self) -> np.ndarray:
        """The grid's points in the shape of the covariate."""
        return self.grid.points.reshape(-1, *self.shape)

    def infer(self, scores: np.ndarray, starts: np.ndarray, mode: str) -> np.ndarray:
        """Turn log-likelihoods `float32 [bins, points]` into uncalibrated posteriors, in place."""
        if mode == "alone":
            starts = np.ones_like(starts)
        to_likelihoods(scores, 1.0 if mode == "alone" else self.weight)
        self.motion.infer(self.grid, scores, starts, causal=mode != "smoothed")
        return scores

    def conclude(
        self, posterior: np.ndarray, outputs: np.ndarray | None, mode: str
    ) -> tuple[np.ndarray, str]:
        """Calibrate the result of `infer` in place, and return the estimate and its method.

        Given the `outputs` of the mode's filter, the methods that the fit chose take over.
        """
        method, k = "likelihood", MODES.index(mode)
        spread = self.spreads[k], self.blurs[k]
        if outputs is not None and (alternative := self.alternatives.get(mode)):
            alternative.regression.posterior(outputs, out=posterior)
            method, spread = "regression", (alternative.spread, alternative.blurs)
        if outputs is not None and mode in self.linear:
            method, estimate = "wiener", cast(Lattice, self.grid).from_coordinates(outputs)
        else:
            estimate = self.grid.estimate(posterior)
        for part in np.array_split(posterior, 1 + posterior.size // _CACHED) if spread[0] else ():
            part[:] = _widened(self.grid, part, *spread)
        return estimate, method

    def chosen_filter(self, mode: str) -> Wiener | None:
        """The mode's filter, if the decoder rests on it."""
        return self.filters[mode] if mode in self.alternatives or mode in self.linear else None

    def to_dict(self) -> dict[str, Any]:
        grid = self.grid
        return {
            "axes": [list(axis) for axis in grid.axes] if isinstance(grid, Lattice) else None,
            "categories": None if isinstance(grid, Lattice) else grid.points[:, 0].tolist(),
            "anchors": self.anchors.tolist(),
            "motion": asdict(self.motion),
            "weight": self.weight,
            "window": self.window,
            "filters": {mode: _to_plain(wiener) for mode, wiener in self.filters.items()},
            "alternatives": {
                mode: [_to_plain(regression), *rest]
                for mode, (regression, *rest) in self.alternatives.items()
            },
            "repeats": self.repeats,
        } | {name: list(getattr(self, name)) for name in _SEQUENCES}

    @classmethod
    def from_dict(cls, plain: dict[str, Any]) -> Self:
        """The inverse of `to_dict`. What a stored model lacks takes its default."""
        axes = plain["axes"]
        grid = Lattice([Axis(*a) for a in axes]) if axes else Categories(plain["categories"])
        anchors, motion = np.array(plain["anchors"]), Motion(**plain["motion"])
        simple: dict[str, Any] = {name: tuple(plain[name]) for name in _SEQUENCES if name in plain}
        simple |= {name: plain[name] for name in ("weight", "window", "repeats") if name in plain}
        filters = {mode: Wiener(**_arrays(its)) for mode, its in plain.get("filters", {}).items()}
        alternatives = {
            mode: Alternative(Regression(cast(Lattice, grid), **_arrays(its)), *rest)
            for mode, (its, *rest) in plain.get("alternatives", {}).items()
        }
        return cls(
            grid,
            anchors=anchors,
            motion=motion,
            filters=filters,
            alternatives=alternatives,
            **simple,
        )


def _to_plain(part: Wiener | Regression) -> dict[str, object]:
    """The numbers in its fields. Five digits of a float are enough, and halve the size."""
    rounded = np.vectorize(lambda x: float(f"{x:.5g}"))
    arrays = {f.name: np.asarray(getattr(part, f.name)) for f in fields(part) if f.name != "grid"}
    return {name: (rounded(a) if a.dtype.kind == "f" else a).tolist() for name, a in arrays.items()}


def _arrays(plain: dict[str, Any]) -> dict[str, Any]:
    return {name: np.array(its) if isinstance(its, list) else its for name, its in plain.items()}


def mean_error(grid: Grid, estimate: np.ndarray, truth: np.ndarray) -> float:
    """The share of wrong categories, or the mean distance in cells: the axes' units may differ."""
    if isinstance(grid, Categories):
        return float(grid.errors(estimate, truth).mean())
    return float(np.linalg.norm(grid.offsets(estimate, truth) / grid.spacing, axis=1).mean())


def judged_rows(grid: Grid, n_rows: int) -> np.ndarray:
    """An even sample of so many held-out bins, which is enough to judge a posterior by."""
    return np.linspace(0, n_rows - 1, min(max(_JUDGED // len(grid), 2048), n_rows)).astype(np.intp)


def choose_estimator(
    candidates: list[Calibration], scores: np.ndarray, starts: np.ndarray, truth: np.ndarray
) -> Calibration:
    """The candidate and the weight with the smallest mean error on held-out log-likelihoods.

    The candidates differ in their motion, and the likeliest comes first. `starts` marks the bins
    that begin a segment, and `truth` is `[bins, dimensions]`.
    """
    grid, work = candidates[0].grid, np.empty_like(scores)

    def error(candidate: Calibration) -> float:
        work[:] = scores
        return mean_error(grid, grid.estimate(candidate.infer(work, starts, "smoothed")), truth)

    best, least = candidates[0], error(candidates[0])
    for weight in _WEIGHTS[1:].tolist():
        if (its := error(candidate := replace(best, weight=weight))) >= (1 - _GAIN) * least:
            break
        best, least = candidate, its
    for other in candidates[1:]:
        if (its := error(candidate := replace(other, weight=best.weight))) < least:
            best, least = candidate, its
    return best


def choose_spread(grid: Grid, posterior: np.ndarray, truth: np.ndarray) -> tuple[float, bool]:
    """The arguments of `_widened` that calibrate the posteriors of held-out bins.

    Blurring suits errors that land near the truth, and tempering those that land on a second peak,
    such as another arm of a maze. Each is set to cover `LEVEL`, and the lower log-loss decides.
    """
    index, size = grid.nearest(truth), max(_CACHED // len(grid), 1)
    parts = [slice(start, start + size) for start in range(0, len(truth), size)]

    def log_loss(spread: float, blurs: bool = False) -> float:
        each = (_widened(grid, posterior[p], spread, blurs) for p in parts)
        own = [w[np.arange(len(w)), index[p]] for w, p in zip(each, parts, strict=True)]
        return -float(np.log(np.concatenate(own), dtype=np.float64).mean())

    @cache
    def excess(spread: float, blurs: bool) -> float:
        """The coverage beyond `LEVEL`, less its standard error: too wide is the lesser fault."""
        each = [
            is_covered(_widened(grid, posterior[p], spread, blurs), index[p], LEVEL) for p in parts
        ]
        covered = np.concatenate(each)
        shares = [block.mean() for block in np.array_split(covered, min(_BLOCKS, len(truth)))]
        return float(covered.mean() - min(np.std(shares) / _BLOCKS**0.5, _MOST_MARGIN)) - LEVEL

    def solve(end: float, blurs: bool) -> tuple[float, bool]:
        """The spread between 0 and `end` that covers `LEVEL`, or `end` if none does."""
        if excess(end, blurs) * first > 0:
            return end, blurs

        def miss(spread: float) -> float:
            its = excess(spread, blurs and spread > 0)
            return its if abs(its) > _CLOSE else 0.0

        return brentq(miss, 0, end, xtol=abs(end) / 256), blurs

    if isinstance(grid, Categories):  # a region of whole categories cannot hold just 90%
        return min(np.arange(0, _FLATTEST, 0.25).tolist(), key=log_loss), False
    if (first := excess(0.0, False)) > -0.005:
        return solve(_NARROWEST, False) if first > 0.005 else (0.0, False)
    ways = [solve(_FLATTEST, False)]
    if excess(widest := max(grid.shape) / 4, True) >= 0:
        ways.append(solve(widest, True))
    return min(ways, key=lambda way: log_loss(*way))


def _widened(grid: Grid, posterior: np.ndarray, spread: float, blurs: bool) -> np.ndarray:
    """The posterior blurred by `spread` cells, or tempered: raised to the power 2 ** −spread.

    Only a lattice can be blurred. A negative `spread` always tempers, and so narrows.
    """
    if blurs and spread > 0 and isinstance(grid, Lattice):
        result = grid.blurred(posterior, spread)
    else:
        power = 2.0**-spread
        least = np.float32(_LEAST ** min(1 / power, 1))
        result = np.maximum(posterior / posterior.max(1, keepdims=True), least)
        result = np.exp(np.float32(power) * np.log(result))
    return result / result.sum(1, keepdims=True)
