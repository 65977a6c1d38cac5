"""What a decoder learns from the training data, and how its posterior is made honest.

A model's own posterior is far too sure on real data: neighbouring bins repeat each other's
evidence, and the population's code drifts against the measured covariate. So the evidence is
weighted for the smallest error, and the posterior is then spread until its 90% region holds the
truth in 90% of held-out bins.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from rp_torch.decoding.grid import Categories, Grid, Lattice, is_covered
from rp_torch.decoding.motion import Motion
from rp_torch.models.drives.splines import Axis

LEVEL = 0.9
MODES = ("smoothed", "causal", "alone")
_WEIGHTS = 0.5 ** np.arange(8)
_GAIN = 0.002  # the share of the loss that a lower weight must save
_JUDGED = 2**20  # bins times points, on which a spread is judged
_BLOCKS, _MOST_MARGIN = 20, 0.02
_LEAST = 1e-20


@dataclass(frozen=True)
class Calibration:
    """All that decoding needs beside the weights. A model keeps it as plain values.

    Attributes:
        shape: that of one value of the covariate.
        anchors: those of the `Evidence`.
        weight: of each bin's log-likelihood, where bins are combined.
        spreads: for each of `MODES`, the argument of `spread_out`.
    """

    grid: Grid
    shape: tuple[int, ...]
    anchors: np.ndarray
    motion: Motion
    weight: float = 1.0
    spreads: tuple[float, ...] = (0.0, 0.0, 0.0)

    @property
    def values(self) -> np.ndarray:
        """The grid's points in the shape of the covariate."""
        return self.grid.points.reshape(-1, *self.shape)

    def infer(self, scores: np.ndarray, starts: np.ndarray, mode: str) -> np.ndarray:
        """Turn log-likelihoods `float32 [bins, points]` into posteriors, in place."""
        if mode == "alone":
            starts = np.ones_like(starts)
        else:
            scores *= np.float32(self.weight)
        np.exp(np.maximum(scores, np.float32(np.log(_LEAST)), out=scores), out=scores)
        self.motion.infer(self.grid, scores, starts, causal=mode != "smoothed")
        if spread := self.spreads[MODES.index(mode)]:
            for part in np.array_split(scores, 1 + scores.size // 2**22):
                part[:] = spread_out(self.grid, part, spread)
        return scores

    def to_dict(self) -> dict[str, Any]:
        grid = self.grid
        is_lattice = isinstance(grid, Lattice)
        return {
            "axes": [list(axis) for axis in grid.axes] if isinstance(grid, Lattice) else None,
            "categories": None if is_lattice else grid.points[:, 0].tolist(),
            "shape": list(self.shape),
            "anchors": self.anchors.tolist(),
            "motion": asdict(self.motion),
            "weight": self.weight,
            "spreads": list(self.spreads),
        }

    @classmethod
    def from_dict(cls, plain: dict[str, Any]) -> Self:
        axes = plain["axes"]
        grid = Lattice([Axis(*a) for a in axes]) if axes else Categories(plain["categories"])
        anchors, motion = np.array(plain["anchors"]), Motion(**plain["motion"])
        shape, spreads = tuple(plain["shape"]), tuple(plain["spreads"])
        return cls(grid, shape, anchors, motion, plain["weight"], spreads)


def spread_out(grid: Grid, posterior: np.ndarray, spread: float) -> np.ndarray:
    """A wider posterior, or for a negative `spread` a narrower one.

    A lattice's is blurred by `spread` cells. Otherwise it is raised to the power 2 ** −spread.
    """
    if spread > 0 and isinstance(grid, Lattice):
        result = grid.blurred(posterior, spread)
    else:
        power = 2.0**-spread
        least = np.float32(_LEAST ** min(1 / power, 1))
        result = np.maximum(posterior / posterior.max(1, keepdims=True), least) ** np.float32(power)
    return result / result.sum(1, keepdims=True)


def tune(
    calibration: Calibration,
    motions: list[Motion],
    scores: np.ndarray,
    starts: np.ndarray,
    truth: np.ndarray,
) -> Calibration:
    """Choose the motion, the weight and the spreads on held-out log-likelihoods `scores`.

    `calibration` has the first of `motions`. `starts` marks the bins that begin a run, and `truth`
    is `[bins, dimensions]`.
    """
    grid, index = calibration.grid, calibration.grid.nearest(truth)

    def loss(candidate: Calibration) -> float:
        posterior = candidate.infer(scores.copy(), starts, "smoothed")
        if isinstance(grid, Categories):
            return _log_loss(posterior, index)
        offsets = grid.offsets(grid.estimate(posterior), truth) / grid.spacing
        return float(np.linalg.norm(offsets, axis=1).mean())

    best, least = calibration, loss(calibration)
    for weight in _WEIGHTS[1:].tolist():
        if (its := loss(candidate := replace(best, weight=weight))) >= (1 - _GAIN) * least:
            break
        best, least = candidate, its
    for motion in motions[1:]:
        if (its := loss(candidate := replace(best, motion=motion))) < least:
            best, least = candidate, its

    rows = np.linspace(0, len(scores) - 1, max(_JUDGED // len(grid), 2048)).astype(np.intp)
    posteriors = (best.infer(scores.copy(), starts, mode)[rows] for mode in MODES)
    return replace(best, spreads=tuple(_find_spread(grid, p, index[rows]) for p in posteriors))


def _find_spread(grid: Grid, posterior: np.ndarray, index: np.ndarray) -> float:
    if isinstance(grid, Categories):  # a region of whole categories cannot hold just 90%
        spreads = np.arange(0, 5, 0.25).tolist()
        return min(spreads, key=lambda s: _log_loss(spread_out(grid, posterior, s), index))

    def excess(spread: float) -> float:
        """The coverage beyond `LEVEL`, less its standard error: too wide is the lesser fault."""
        covered = is_covered(spread_out(grid, posterior, spread), index, LEVEL)
        shares = [block.mean() for block in np.array_split(covered, _BLOCKS)]
        return float(covered.mean() - min(np.std(shares) / _BLOCKS**0.5, _MOST_MARGIN)) - LEVEL

    if abs(first := excess(0)) < 0.005:
        return 0.0
    return _root(excess, -2.5, 0) if first > 0 else _root(excess, 0, max(grid.shape) / 4)


def _root(rising: Callable[[float], float], low: float, high: float) -> float:
    """Where a rising function crosses 0, or else the nearer end."""
    for _ in range(8):
        middle = (low + high) / 2
        low, high = (middle, high) if rising(middle) < 0 else (low, middle)
    return (low + high) / 2


def _log_loss(posterior: np.ndarray, index: np.ndarray) -> float:
    return -float(np.log(posterior[np.arange(len(index)), index], dtype=np.float64).mean())
