"""The drive of a covariate: tuning curves, place fields, or a table of categories."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from itertools import compress
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import sparse
from torch import Tensor, nn

from rp_torch.checks import check_count, check_memory, check_positive, warn
from rp_torch.errors import ArgumentError
from rp_torch.models.drives import splines
from rp_torch.models.drives.base import (
    Context,
    batches,
    pack_json,
    unpack_json,
    zeros,
)
from rp_torch.models.drives.basis import Basis
from rp_torch.models.drives.lagged import LaggedDrive, Lags
from rp_torch.models.drives.ranges import check_unit, usual_range
from rp_torch.models.drives.terms import Term

N_BASIS = {1: 32, 2: 16, 3: 8}  # the fewest splines along each axis, by the number of axes
_MOST_CATEGORIES = 32  # distinct whole numbers that are taken for categories without a test


class Tuning(LaggedDrive):
    """Logits that are a smooth function of a covariate, or a table over its categories.

    The function is a sum of cubic splines over the range of the training data, and is flat beyond
    it. A fit chooses by validation how many splines it needs and how smooth it is. The range or the
    categories are taken from the data of each fit, or from the first that an unfitted drive sees.

    Args:
        n_neurons: the width of a pattern.
        covariate: the name of a covariate, `[patterns]` or `[patterns, 1 to 3]`. A tuple of names
            gives their joint function: `("condition", "time")` is a PSTH for each condition.
        period: that of an angle, such as 2π or 360. For several dimensions, one for all or one
            for each, with None for those that do not wrap.
        categorical: whether the values are categories, for all covariates or for each. By default
            names and up to 32 distinct whole numbers are, unless they have a period. More whole
            numbers are a quantity, unless a fit finds the responses to neighbouring ones unrelated,
            as with numbered images.
        n_basis: the splines along each dimension. By default a fit starts from 32, 16 or 8 for
            one, two or three dimensions, and refines that up to 16,384, 64 or 13.
        lags: the bins that it reads, each through a function of its own, which add up. A lag of k
            is k bins earlier, and a negative one is later. A single number n stands for n − 1, …,
            1, 0. A lag that reaches beyond a trial or across a gap reads the value at that edge.

    Attributes:
        axes: for a smooth function, each dimension's `low`, `high`, `size` (its number of splines)
            and `is_periodic`; else empty.
        categories: for a table, its sorted values `[categories]`; else None.

    Example:
        >>> raster = rp.Raster(np.eye(4)).with_covariates(side=["L", "R", "L", "R"])
        >>> tuning = rp.drives.Tuning(4, "side")
        >>> rp.Conditional(None, tuning).logits(raster).shape, tuning.curves(["R"]).shape
        (torch.Size([4, 4]), torch.Size([1, 4]))
    """

    n_neurons: int
    bias: nn.Parameter
    _usual: list[list[float]] | None = None  # the range of most training values, on each axis
    is_smooth = True  # whether a fit penalizes the splines' roughness, or else only their size
    is_category: list[bool] | None = None  # of each of several covariates

    def __init__(
        self,
        n_neurons: int,
        covariate: str | Iterable[str],
        *,
        period: float | Iterable[float | None] | None = None,
        categorical: bool | Iterable[bool | None] | None = None,
        n_basis: int | None = None,
        lags: Lags = None,
    ) -> None:
        super().__init__(check_count("n_neurons", n_neurons), covariate, lags)
        self.period: float | list[float | None] | None
        if isinstance(period, Iterable):
            self.period = [p if p is None else check_positive("period", p) for p in period]
        else:
            self.period = period if period is None else check_positive("period", period)
        self.categorical: bool | list[bool | None] | None
        if isinstance(categorical, Iterable):
            self.categorical = [c if c is None else bool(c) for c in categorical]
            if len(self.categorical) != len(self.covariates):
                raise ArgumentError(f"Expected categorical for each of {covariate}.", "categorical")
        else:
            self.categorical = None if categorical is None else bool(categorical)
        if self.categorical is True and period is not None:
            raise ArgumentError("Categories have no period. Give one or the other.", "period")
        self.n_basis = n_basis if n_basis is None else check_count("n_basis", n_basis, minimum=4)
        self.axes: splines.Axes = ()
        self.categories: np.ndarray | None = None
        self.bias, self.weight = zeros(n_neurons), zeros(self.n_basis or N_BASIS[1], n_neurons)
        self.register_load_state_dict_pre_hook(_make_room)

    def forward(self, basis: Tensor) -> Tensor:
        """Returns logits from the splines' indices and heights, `[batch, 2, splines]`."""
        indices, heights = basis[:, 0].long(), basis[:, 1].to(self.weight.dtype).contiguous()
        return self.bias + nn.functional.embedding_bag(
            indices, self.weight, mode="sum", per_sample_weights=heights
        )

    def curves(self, values: ArrayLike | Sequence[ArrayLike]) -> Tensor:
        """Returns logits `[points, neurons]` at values `[points]` or `[points, dimensions]`.

        For several covariates, give such an array for each. With lags, a value holds at them all.
        """
        if not self.axes and self.categories is None:
            raise RuntimeError("This drive has seen no data, so it has no range. Fit it first.")
        each = cast(Sequence[ArrayLike], values) if len(self.covariates) > 1 else [values]
        arrays = [np.asarray(its) for its in each]
        sources = np.repeat(np.arange(len(arrays[0]))[:, None], len(self.covariate_lags), axis=1)
        with torch.no_grad():
            return self(self._stacked(arrays, sources))

    def inputs(self, context: Context, rows: np.ndarray) -> Tensor:
        return self._stacked(self._values(context), context.at_lags(rows, self.covariate_lags)[0])

    def check(self, context: Context) -> None:
        if not self.axes and self.categories is None:
            self.reset(context)
        _, is_known, points = self.locate(values := self._values(context))
        if not is_known.all():
            unseen = self._labels(values)[~is_known]
            warn(
                f"In {np.count_nonzero(~is_known):,} of {len(is_known):,} bins {self.covariate!r} "
                f"has a category that training had not, such as {unseen[0]}, and is given no "
                "effect. If it is a quantity, use Tuning(categorical=False).",
                "categorical",
            )
        trained = self._usual or [[a.low for a in self.axes], [a.high for a in self.axes]]
        if self.axes and check_unit(
            self.covariate, usual_range(points), np.array(trained), len(points)
        ):
            return
        for axis, column in zip(self.axes, points.T, strict=True):
            beyond = np.abs(2 * column - axis.low - axis.high) > 1.5 * (axis.high - axis.low)
            if not axis.is_periodic and beyond.mean() > 0.05:
                warn(
                    f"The covariate {self.covariate!r} runs from {column.min():g} to "
                    f"{column.max():g}, and in training from {axis.low:g} to {axis.high:g}. The "
                    "tuning is flat beyond that. Check its units."
                )

    def reset(self, context: Context) -> None:
        values = self._values(context)
        given = self.categorical
        said = given if isinstance(given, list) else [given] * len(values)
        is_category = [
            self._looks_categorical(k, values[k]) if says is None else says
            for k, says in enumerate(said)
        ]
        self.is_category = is_category if len(values) > 1 else None
        labels = self._labels(values, is_category) if any(is_category) else None
        smooth = [its for its, is_one in zip(values, is_category, strict=True) if not is_one]
        axes = self._find_axes(self._points(smooth), is_category) if smooth else ()
        self._usual = usual_range(self._points(smooth)).tolist() if smooth else None
        self.set_basis(axes, None if labels is None else np.unique(labels))

    def terms(self, context: Context) -> list[Term]:
        values, lags = self._values(context), self.covariate_lags
        parts = [
            self._basis(values, context.at_lags(rows, lags)[0])
            for rows in batches(np.arange(len(context)), 2**16)
        ]
        indices, heights = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        if self.axes and self.is_smooth:
            # A strong penalty hides fine detail so well that a search from there would miss it.
            is_fine = max(axis.size for axis in self.axes) > N_BASIS[len(self.axes)]
            omega, strength = splines.roughness(self.axes), 0.64 if is_fine else 16.0
        else:
            omega, strength = sparse.eye_array(len(self.weight), dtype=np.float32), 2.0
        return [Basis(self.weight, self.covariate, indices, heights, omega.tocsr(), strength)]

    def rebuild_settings(self) -> dict[str, Any]:
        names = ("period", "categorical", "n_basis")
        return super().rebuild_settings() | {name: getattr(self, name) for name in names}

    def get_extra_state(self) -> Tensor:
        categories = None if self.categories is None else self.categories.tolist()
        flags = {"is_smooth": self.is_smooth, "is_category": self.is_category, "usual": self._usual}
        return pack_json({"axes": self.axes, "categories": categories, **flags})

    def set_extra_state(self, state: Tensor) -> None:
        domain = unpack_json(state)
        categories = None if domain["categories"] is None else np.array(domain["categories"])
        self.set_basis(tuple(splines.Axis(*axis) for axis in domain["axes"]), categories)
        self.is_smooth, self.is_category = domain.get("is_smooth", True), domain.get("is_category")
        self._usual = domain.get("usual")

    def set_basis(self, axes: splines.Axes = (), categories: np.ndarray | None = None) -> None:
        """Use these splines or categories, or both. Weights of another shape become zeros.

        :meta private:
        """
        self.axes, self.categories, self.is_smooth = axes, categories, True
        if categories is None and not axes:
            return
        size = len(self.covariate_lags) * math.prod(axis.size for axis in axes)
        size *= 1 if categories is None else len(categories)
        if size != len(self.weight):
            advice = "Use fewer categories, splines or lags."
            check_memory(40 * size * self.n_neurons, f"Tuning to {size:,} values", advice)
            self._blank_weight(size, self.n_neurons)

    def could_be_categories(self, values: np.ndarray) -> bool:
        """Whether these are names or whole numbers, of which the settings say nothing.

        :meta private:
        """
        return (self.categorical, self.period, self.n_basis) == (None,) * 3 and _is_discrete(values)

    def locate(self, values: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's category by number, whether training had that, and its point `[rows, axes]`.

        :meta private:
        """
        n_rows, is_category = len(values[0]), self.is_category or [not self.axes]
        smooth = [its for its, is_one in zip(values, is_category, strict=True) if not is_one]
        points = self._points(smooth, len(self.axes)) if smooth else np.empty((n_rows, 0))
        if self.categories is None:
            return np.zeros(n_rows, np.intp), np.ones(n_rows, bool), points
        labels = self._labels(values)
        if (labels.dtype.kind == "U") != (self.categories.dtype.kind == "U"):
            raise ArgumentError(
                f"The categories of {self.covariate!r} are like {self.categories[0].item()!r}, "
                f"and the data has {labels[0].item()!r}. Code them as in training.",
                "covariate",
            )
        index = np.searchsorted(self.categories, labels).clip(max=len(self.categories) - 1)
        return index, self.categories[index] == labels, points

    def _values(self, context: Context) -> list[np.ndarray]:
        return [context.covariate(name) for name in self.covariates]

    def _looks_categorical(self, k: int, values: np.ndarray) -> bool:
        """Among several covariates, `n_basis` and one `period` may be meant for the others."""
        has_period = isinstance(self.period, list) and any(self.period[k : k + 1])
        is_open = self.could_be_categories(values)
        is_open |= len(self.covariates) > 1 and not has_period and _is_discrete(values)
        is_few = values.dtype.kind not in "iuf" or len(np.unique(values)) <= _MOST_CATEGORIES
        return is_open and is_few

    def _find_axes(self, points: np.ndarray, is_category: list[bool]) -> splines.Axes:
        n_axes = points.shape[1]
        periods = self.period if isinstance(self.period, list) else [self.period] * n_axes
        if n_axes != len(periods) == len(is_category):  # a category's place may be kept
            periods = [p for p, is_one in zip(periods, is_category, strict=True) if not is_one]
        if len(periods) != n_axes:
            raise ArgumentError(
                f"Expected a period for each of the {n_axes} dimensions of {self.covariate!r}, "
                f"got {len(periods)}.",
                "period",
            )
        axes, size = [], self.n_basis or N_BASIS[n_axes]
        for period, low, high in zip(periods, points.min(0), points.max(0), strict=True):
            if period is None:
                axes.append(splines.Axis(float(low), float(high + (high == low)), size, False))
                continue
            if high - low > 20 * period or high - low < period / 50:
                warn(
                    f"The covariate {self.covariate!r} runs from {low:g} to {high:g}, and its "
                    f"period is given as {period:g}. Check that both are radians, or degrees.",
                    "period",
                )
            start = -period / 2 if low < 0 and high <= 0.501 * period else 0.0
            axes.append(splines.Axis(start, start + period, size, True))
        return tuple(axes)

    def _points(self, parts: Sequence[np.ndarray], n_axes: int | None = None) -> np.ndarray:
        values = np.hstack([part.reshape(len(part), -1) for part in parts])
        if values.dtype.kind not in "biuf" or values.shape[1] not in (
            [n_axes] if n_axes else N_BASIS
        ):
            raise ArgumentError(
                f"Expected the covariate {self.covariate!r} to have {n_axes or '1 to 3'} number(s) "
                f"in a row, got {values.dtype.name} of shape {values.shape}. For a larger "
                "stimulus use rp.drives.Linear or rp.drives.Network.",
                "covariate",
            )
        if not np.isfinite(values).all():
            raise ValueError(f"The values of {self.covariate!r} hold NaN or infinity.")
        return values.astype(np.float64)

    def _labels(
        self, values: Sequence[np.ndarray], is_category: Sequence[bool] | None = None
    ) -> np.ndarray:
        """Each row's category. Those of several covariates are written one after another."""
        columns = list(compress(values, is_category or self.is_category or [True]))
        if wide := [column for column in columns if column.size != len(column)]:
            raise ArgumentError(
                f"Expected one category of {self.covariate!r} in each bin, got shape "
                f"{wide[0].shape}. Give each column a name of its own.",
                "covariate",
            )
        if len(columns) == 1:
            return columns[0].ravel()
        words = [
            (c if c.dtype.kind == "U" else c.astype(float)).ravel().astype(str) for c in columns
        ]
        return reduce(lambda first, second: first + " × " + second, words)

    def _basis(
        self, values: Sequence[np.ndarray], sources: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The splines' indices and heights, for the rows of `values` in `sources [rows, lags]`."""
        index, is_known, points = self.locate([its[sources.ravel()] for its in values])
        n_categories = 1 if self.categories is None else len(self.categories)
        groups = index.reshape(sources.shape) + n_categories * np.arange(sources.shape[1])
        indices, heights = splines.basis(self.axes, points, groups.ravel())
        heights *= is_known[:, None]
        return indices.reshape(len(sources), -1), heights.reshape(len(sources), -1)

    def _stacked(self, values: Sequence[np.ndarray], sources: np.ndarray) -> Tensor:
        basis = np.stack(self._basis(values, sources), axis=1, dtype=np.float32, casting="unsafe")
        return torch.from_numpy(basis).to(self.weight.device)


def _is_discrete(values: np.ndarray) -> bool:
    """Whether each row holds one name or whole number."""
    is_whole = values.dtype.kind != "f" or bool((values == values.round()).all())
    return is_whole and values.size == len(values)


def _make_room(tuning: Tuning, state: Mapping[str, Tensor], prefix: str, *_: object) -> None:
    """The shape of the weights depends on the data, so it must be known before they are loaded."""
    if (domain := state.get(f"{prefix}_extra_state")) is not None:
        tuning.set_extra_state(domain)
