"""What `rp.decode` returns."""

from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from rp_torch.checks import check_probability, warn
from rp_torch.decoding.grid import Categories, Grid, as_rows, is_covered
from rp_torch.models.drives.base import batches

if TYPE_CHECKING:
    import pandas as pd
    import pynapple

_SOURCES = {
    "likelihood": "the model's likelihood",
    "regression": "regression on counts",
    "wiener": "a Wiener filter",
}


@dataclass(frozen=True, eq=False)
class Decoding:
    """What the patterns say of a covariate in each bin. `rp.decode` makes it.

    Attributes:
        grid: the values that it may take, `[points, dimensions]`: an even lattice over the range
            of the training data with the last dimension running fastest, or the categories.
        posterior: their calibrated probabilities, `float32 [patterns, points]`.
        estimate: `[patterns, dimensions]`: the mean of the posterior before calibration, which for
            an angle is the circular mean, or the most probable category.
        covariate: its name.
        method: where the estimate came from: `"likelihood"`, `"regression"` or `"wiener"`. The
            last is the filter's own, beside a posterior from one of the other two.
        uses_later_bins: whether an estimate rests on spikes after its own bin.
        baselines: other estimates like `estimate`, by name. `"wiener"` is a ridge regression on
            the counts, which reads later bins only if `estimate` does; categories have none.
            `"chance"` is always the mean or the commonest category of the training data.
        times: the start of each bin in seconds, `[patterns]`, as in the raster. They run from 0
            if it has only a bin size, and are None if it has neither.
        trials, bin_size: those of the raster.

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
    _: KW_ONLY
    covariate: str = "covariate"
    method: str = "likelihood"
    uses_later_bins: bool = True
    baselines: dict[str, np.ndarray] = field(default_factory=dict)
    times: np.ndarray | None = None
    trials: np.ndarray | None = None
    bin_size: float | None = None

    def __repr__(self) -> str:
        size = f"{len(self.posterior):,} patterns on {len(self.grid):,} points"
        return f"Decoding({size}, {describe_method(self)})"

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

    def scores(self, truth: ArrayLike) -> "pd.DataFrame":
        """Returns a table with a row for the estimate, `"decoded"`, and for each of `baselines`.

        Categories have the column `accuracy`. Quantities have `median_error` and `mean_error`,
        and `r2`, the mean of the dimensions' R², unless one is an angle or does not vary.
        """
        import pandas as pd

        space, rows = self._space, {}
        values = as_rows(space, truth, len(self.estimate))
        for name, estimate in ({"decoded": self.estimate} | self.baselines).items():
            errors = space.errors(estimate, values)
            if isinstance(space, Categories):
                rows[name] = {"accuracy": 1 - errors.mean()}
                continue
            rows[name] = {"median_error": np.median(errors), "mean_error": errors.mean()}
            if not space.wraps.any() and (values != values[0]).any(0).all():
                rows[name]["r2"] = 1 - (np.square(estimate - values).mean(0) / values.var(0)).mean()
        return pd.DataFrame.from_dict(rows, orient="index")

    def to_dataframe(self) -> "pd.DataFrame":
        """Returns a table with a row for each bin: `time` and `trial` if known, and the estimate.

        The estimate's column has the covariate's name, and `_0`, `_1`, … for several dimensions.
        """
        import pandas as pd

        known = {"time": self.times, "trial": self.trials}
        columns = {name: values for name, values in known.items() if values is not None}
        for name, values in zip(self._columns, self.estimate.T, strict=True):
            columns[f"decoded_{name}" if name in columns else name] = values
        return pd.DataFrame(columns)

    def to_pynapple(self) -> "pynapple.Tsd | pynapple.TsdFrame":
        """Returns the estimate as a pynapple `Tsd`, or a `TsdFrame` for several dimensions.

        As in pynapple's own counts, a time is the centre of its bin. The time support leaves out
        gaps. Categories that are names become their positions in `grid`. Trials that have no
        common clock, or overlap, are laid end to end with one bin between them, with a warning.
        """
        if self.times is None:
            raise ValueError(
                "pynapple needs times, and the decoded raster has none. Give it times or a "
                "bin_size, or use to_dataframe()."
            )
        try:
            import pynapple
        except ImportError as error:
            raise ImportError("to_pynapple needs pynapple: pip install pynapple") from error

        values, starts, support = self.estimate, self.times, None
        if (is_back := np.diff(starts) <= 0).any():
            warn(
                "pynapple needs one clock, and the times of these trials do not rise from one to "
                "the next. They are laid end to end. to_dataframe() has their own times."
            )
            step = self.bin_size or float(np.median(np.abs(np.diff(starts))))
            starts = np.r_[0, np.cumsum(np.where(is_back, 2 * step, np.diff(starts)))]
        if values.dtype.kind == "U":
            values = self._space.nearest(values)[:, None]
        if width := self.bin_size or 0.0:
            gaps = np.diff(starts) > 1.25 * width
            first, last = starts[np.r_[True, gaps]], starts[np.r_[gaps, True]]
            support = pynapple.IntervalSet(first, last + width)
        if values.shape[1] == 1:
            return pynapple.Tsd(starts + width / 2, values[:, 0], time_support=support)
        return pynapple.TsdFrame(
            starts + width / 2, values, time_support=support, columns=self._columns
        )

    @property
    def _columns(self) -> list[str]:
        n = self.estimate.shape[1]
        return [self.covariate] if n == 1 else [f"{self.covariate}_{k}" for k in range(n)]


def describe_method(decoding: Decoding) -> str:
    """Where the evidence came from, and whether later bins were used."""
    later = "using" if decoding.uses_later_bins else "without"
    return f"by {_SOURCES[decoding.method]}, {later} later bins"


def grid_of(decoding: Decoding) -> Grid:
    """The geometry behind a result's points, for drawing it."""
    return decoding._space  # noqa: SLF001 (of the class above)
