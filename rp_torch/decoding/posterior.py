"""`rp.decode` and its result."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from rp_torch.checks import check_memory, check_probability
from rp_torch.contract.matching import Patterns
from rp_torch.decoding import novelty
from rp_torch.decoding.calibration import MODES, Calibration
from rp_torch.decoding.evidence import Evidence, divide_drives, reads_one_value
from rp_torch.decoding.grid import Grid, as_rows, is_covered
from rp_torch.errors import ArgumentError
from rp_torch.models.conditional import Conditional
from rp_torch.models.drives.base import Context, batches
from rp_torch.models.parts import raster_for


@dataclass(frozen=True, eq=False)
class Decoding:
    """What the patterns say of a covariate in each bin. `rp.decode` makes it.

    Attributes:
        grid: the values that it may take, `[points, dimensions]`: an even lattice over the range
            of the training data with the last dimension running fastest, or the categories.
        posterior: their calibrated probabilities, `float32 [patterns, points]`.
        estimate: `[patterns, dimensions]`: the mean of the posterior before calibration, which for
            an angle is the circular mean, or the most probable category.

    Example:
        >>> raster = rp.Raster(np.tile(np.eye(2), (50, 1))).with_covariates(cue=[0, 1] * 50)
        >>> model = rp.Conditional(None, rp.drives.Tuning(2, "cue"))
        >>> fit = rp.fit(model, raster, seed=0)
        >>> float(rp.decode(model, raster, "cue").errors(raster.covariates["cue"]).mean())
        0.0
    """

    grid: np.ndarray
    posterior: np.ndarray
    estimate: np.ndarray
    _space: Grid = field(repr=False)

    def __repr__(self) -> str:
        return f"Decoding({len(self.posterior):,} patterns on {len(self.grid):,} points)"

    def errors(self, truth: ArrayLike) -> np.ndarray:
        """Returns each estimate's distance from `truth`, `[patterns]`, in the covariate's units.

        Angles go the short way round, and a wrong category counts 1.
        """
        return self._space.errors(self.estimate, as_rows(self._space, truth, len(self.estimate)))

    def covers(self, truth: ArrayLike, level: float = 0.9) -> np.ndarray:
        """Returns whether `truth` is in the smallest region of mass `level`, `bool [patterns]`."""
        level = check_probability("level", level)
        index = self._space.nearest(as_rows(self._space, truth, len(self.estimate)))
        parts = batches(np.arange(len(index)), 4096)
        return np.concatenate([is_covered(self.posterior[p], index[p], level) for p in parts])


def decode(
    model: Conditional,
    raster: Patterns,
    covariate: str,
    *,
    smooth: bool = True,
    causal: bool = False,
) -> Decoding:
    """Returns the `Decoding` of a covariate from the patterns: its posterior in each bin.

    The covariate is taken to move as it did in training, and nothing is carried over a gap or
    the edge of a trial. The fit has calibrated the posterior on held-out data, so that its 90%
    region holds the truth about 90% of the time in data like those. Patterns that are clearly
    unlike them, as at values that training never saw, raise a `ResultWarning`.

    Args:
        model: fitted by `rp.fit`, with a `Tuning` of the covariate or a `Network` without lags.
        raster: patterns in time order, with the model's other covariates. This one is never read.
        covariate: its name.
        smooth: whether neighbouring bins count. Turn it off for replay, which is faster than
            behaviour. A bin's own past then still enters through a `History`.
        causal: use only the bin itself and earlier ones, as in a closed loop.

    Example:
        >>> side = np.repeat(["left", "right"] * 10, 50)
        >>> rates = np.where(side == "left", 0.4, 0.1)
        >>> spikes = np.random.default_rng(0).random((1000, 8)) < rates[:, None]
        >>> model = rp.Conditional(None, rp.drives.Tuning(8, "side"))
        >>> fit = rp.fit(model, rp.Raster(spikes).with_covariates(side=side), seed=0)
        >>> rp.decode(model, spikes, "side").estimate[[25, 75], 0].tolist()
        ['left', 'right']
    """
    calibration = calibration_of(model, covariate)
    grid, (_, others) = calibration.grid, divide_drives(model, covariate)
    context = Context.of(raster_for(model, raster), others)
    what = f"A posterior of {len(context):,} patterns on {len(grid):,} points"
    check_memory(4 * len(context) * len(grid), what, "Decode a part at a time: raster[start:stop].")
    scores = np.empty((len(context), len(grid)), np.float32)
    evidence = Evidence(model, covariate, calibration.values, calibration.anchors)
    for rows, values in evidence.stream(context, np.arange(len(context))):
        scores[rows] = values
    mode = "alone" if not smooth else "causal" if causal else "smoothed"
    starts, parts = context.depth == 0, novelty.windows(np.arange(len(context)), calibration.window)
    masses = novelty.unvisited_masses(calibration, scores, starts, parts)
    posterior = calibration.infer(scores, starts, mode)
    if parts:
        deviances = [novelty.deviance(evidence, context, rows, posterior[rows]) for rows in parts]
        limits = calibration.limits[MODES.index(mode)]
        novelty.warn_if_novel(covariate, np.c_[deviances, masses], limits)
    estimate = grid.estimate(posterior)
    calibration.widen(posterior, mode)
    return Decoding(grid.points.copy(), posterior, estimate, grid)


def grid_of(decoding: Decoding) -> Grid:
    """The geometry behind a result's points, for drawing it."""
    return decoding._space  # noqa: SLF001 (of the class above)


def calibration_of(model: Conditional, covariate: str) -> Calibration:
    """The model's decoder of `covariate`, or an error that says why it has none."""
    if not all(map(reads_one_value, divide_drives(model, covariate)[0])):
        raise ArgumentError(
            f"A drive reads {covariate!r} together with earlier values or another covariate, so "
            "one bin's value cannot be decoded alone. Fit a model with rp.drives.Tuning of it.",
            "covariate",
        )
    if covariate not in model.calibrations:
        raise ArgumentError(
            f"The model has no decoder of {covariate!r}. rp.fit makes one at its end, for "
            "categories and for covariates of up to three dimensions. Fit the model to its end.",
            "model",
        )
    return Calibration.from_dict(model.calibrations[covariate])
