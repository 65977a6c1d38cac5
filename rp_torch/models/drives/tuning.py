"""The drive of a covariate: tuning curves, place fields, or a table of categories."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor, nn

from rp_torch.checks import check_count, check_memory, check_positive, warn
from rp_torch.errors import ArgumentError
from rp_torch.kernels import drives as kernels
from rp_torch.models.drives import splines
from rp_torch.models.drives.base import (
    Context,
    Drive,
    batches,
    pack_json,
    unpack_json,
    zeros,
)
from rp_torch.models.drives.terms import Curvature, Solve, Term

N_BASIS = {1: 32, 2: 16, 3: 8}  # the fewest splines along each axis, by the number of axes
_MOST_CATEGORIES = 32  # distinct whole numbers that are taken for categories without a test


class Tuning(Drive):
    """Logits that are a smooth function of a covariate, or a table over its categories.

    The function is a sum of cubic splines over the range of the training data, and is flat beyond
    it. A fit chooses by validation how many splines it needs and how smooth it is. The range or the
    categories are taken from the data of each fit, or from the first that an unfitted drive sees.

    Args:
        n_neurons: the width of a pattern.
        covariate: the name of a covariate, `[patterns]` or `[patterns, 1 to 3]`.
        period: that of an angle, such as 2π or 360. For several dimensions, one for all or one
            for each, with None for those that do not wrap.
        categorical: whether the values are categories. By default names and up to 32 distinct
            whole numbers are, unless they have a period. More whole numbers are a quantity, unless
            a fit finds the responses to neighbouring ones unrelated, as with numbered images.
        n_basis: the splines along each dimension. By default a fit starts from 32, 16 or 8 for
            one, two or three dimensions, and refines that up to 16,384, 64 or 13.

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
    covariate: str
    bias: nn.Parameter
    is_smooth = True  # whether a fit penalizes the splines' roughness, or else only their size

    def __init__(
        self,
        n_neurons: int,
        covariate: str,
        *,
        period: float | Iterable[float | None] | None = None,
        categorical: bool | None = None,
        n_basis: int | None = None,
    ) -> None:
        super().__init__(check_count("n_neurons", n_neurons), covariates=[covariate])
        self.covariate = covariate
        self.period: float | list[float | None] | None
        if isinstance(period, Iterable):
            self.period = [p if p is None else check_positive("period", p) for p in period]
        else:
            self.period = period if period is None else check_positive("period", period)
        if categorical and period is not None:
            raise ArgumentError("Categories have no period. Give one or the other.", "period")
        self.categorical = None if categorical is None else bool(categorical)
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

    def curves(self, values: ArrayLike) -> Tensor:
        """Returns logits `[points, neurons]` at values `[points]` or `[points, dimensions]`."""
        if not self.axes and self.categories is None:
            raise RuntimeError("This drive has seen no data, so it has no range. Fit it first.")
        with torch.no_grad():
            return self(self._stacked(np.asarray(values)))

    def inputs(self, context: Context, rows: np.ndarray) -> Tensor:
        return self._stacked(context.covariate(self.covariate)[rows])

    def check(self, context: Context) -> None:
        if not self.axes and self.categories is None:
            self.reset(context)
        values = context.covariate(self.covariate)
        if self.categories is not None:
            if (unseen := self._basis(values)[1][:, 0] == 0).any():
                warn(
                    f"In {np.count_nonzero(unseen):,} of {len(values):,} bins {self.covariate!r} "
                    f"has a category that training had not, such as {values[unseen][0]}, and is "
                    "given no effect. If it is a quantity, use Tuning(categorical=False).",
                    "categorical",
                )
            return
        for axis, column in zip(self.axes, self._points(values, len(self.axes)).T, strict=True):
            beyond = np.abs(2 * column - axis.low - axis.high) > 1.5 * (axis.high - axis.low)
            if not axis.is_periodic and beyond.mean() > 0.05:
                warn(
                    f"The covariate {self.covariate!r} runs from {column.min():g} to "
                    f"{column.max():g}, and in training from {axis.low:g} to {axis.high:g}. The "
                    "tuning is flat beyond that. Check its units."
                )

    def reset(self, context: Context) -> None:
        values = context.covariate(self.covariate)
        if self.categorical or (
            self.could_be_categories(values)
            and (values.dtype.kind not in "iuf" or len(np.unique(values)) <= _MOST_CATEGORIES)
        ):
            self.set_basis(categories=np.unique(self._column(values)))
        else:
            self.set_basis(axes=self._find_axes(self._points(values)))

    def terms(self, context: Context) -> list[Term]:
        values = context.covariate(self.covariate)
        parts = [self._basis(values[rows]) for rows in batches(np.arange(len(values)), 2**16)]
        indices, heights = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        if self.axes and self.is_smooth:
            # A strong penalty hides fine detail so well that a search from there would miss it.
            is_fine = max(axis.size for axis in self.axes) > N_BASIS[len(self.axes)]
            omega, strength = splines.roughness(self.axes), 0.64 if is_fine else 16.0
        else:
            omega, strength = sparse.eye_array(len(self.weight), dtype=np.float32), 2.0
        return [_Basis(self.weight, self.covariate, indices, heights, omega.tocsr(), strength)]

    def rebuild_settings(self) -> dict[str, Any]:
        names = ("n_neurons", "covariate", "period", "categorical", "n_basis")
        return {name: getattr(self, name) for name in names}

    def get_extra_state(self) -> Tensor:
        categories = None if self.categories is None else self.categories.tolist()
        return pack_json({"axes": self.axes, "categories": categories, "is_smooth": self.is_smooth})

    def set_extra_state(self, state: Tensor) -> None:
        domain = unpack_json(state)
        categories = None if domain["categories"] is None else np.array(domain["categories"])
        self.set_basis(tuple(splines.Axis(*axis) for axis in domain["axes"]), categories)
        self.is_smooth = domain.get("is_smooth", True)

    def set_basis(self, axes: splines.Axes = (), categories: np.ndarray | None = None) -> None:
        """Use these splines or categories. Weights of another shape are replaced by zeros.

        :meta private:
        """
        self.axes, self.categories, self.is_smooth = axes, categories, True
        if categories is None and not axes:
            return
        size = math.prod(axis.size for axis in axes) if categories is None else len(categories)
        if size != len(self.weight):
            advice = "Use fewer categories or splines."
            check_memory(40 * size * self.n_neurons, f"Tuning to {size:,} values", advice)
            # A new parameter, since autograd and DDP remember the shape of the old one.
            blank = self.weight.new_zeros(size, self.n_neurons)
            self.weight = nn.Parameter(blank, self.weight.requires_grad)

    def could_be_categories(self, values: np.ndarray) -> bool:
        """Whether these are names or whole numbers, of which the settings say nothing.

        :meta private:
        """
        if (self.categorical, self.period, self.n_basis) != (None, None, None):
            return False
        is_whole = values.dtype.kind != "f" or bool((values == values.round()).all())
        return is_whole and values.size == len(values)

    def _find_axes(self, points: np.ndarray) -> splines.Axes:
        n_axes = points.shape[1]
        periods = self.period if isinstance(self.period, list) else [self.period] * n_axes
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

    def _points(self, values: np.ndarray, n_axes: int | None = None) -> np.ndarray:
        width = values.size // len(values)
        if values.dtype.kind not in "biuf" or width not in ([n_axes] if n_axes else N_BASIS):
            raise ArgumentError(
                f"Expected the covariate {self.covariate!r} to have {n_axes or '1 to 3'} number(s) "
                f"in a row, got {values.dtype.name} of shape {values.shape}. For a larger "
                "stimulus use rp.drives.Network.",
                "covariate",
            )
        if not np.isfinite(values).all():
            raise ValueError(f"The values of {self.covariate!r} hold NaN or infinity.")
        return values.reshape(len(values), width).astype(np.float64)

    def _column(self, values: np.ndarray) -> np.ndarray:
        if values.size != len(values):
            raise ArgumentError(
                f"Expected one category of {self.covariate!r} in each bin, got shape "
                f"{values.shape}. Give each column a name and a drive of its own.",
                "covariate",
            )
        return values.ravel()

    def _basis(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.categories is None:
            return splines.basis(self.axes, self._points(values, len(self.axes)))
        values = self._column(values)
        if (values.dtype.kind == "U") != (self.categories.dtype.kind == "U"):
            raise ArgumentError(
                f"The categories of {self.covariate!r} are like {self.categories[0].item()!r}, "
                f"and the data has {values[0].item()!r}. Code them as in training.",
                "covariate",
            )
        index = np.searchsorted(self.categories, values).clip(max=len(self.categories) - 1)
        is_known = self.categories[index] == values
        return index.astype(np.int32)[:, None], is_known.astype(np.float32)[:, None]

    def _stacked(self, values: np.ndarray) -> Tensor:
        basis = np.stack(self._basis(values), axis=1, dtype=np.float32, casting="unsafe")
        return torch.from_numpy(basis).to(self.weight.device)


def _make_room(tuning: Tuning, state: Mapping[str, Tensor], prefix: str, *_: object) -> None:
    """The shape of the weights depends on the data, so it must be known before they are loaded."""
    if (domain := state.get(f"{prefix}_extra_state")) is not None:
        tuning.set_extra_state(domain)


class _Basis(Term):
    """Weights on a local basis that sums to 1, so that its Hessian is nearly diagonal."""

    def __init__(
        self,
        parameter: nn.Parameter,
        name: str,
        indices: np.ndarray,
        heights: np.ndarray,
        omega: sparse.csr_array,
        strength: float,
    ) -> None:
        super().__init__(parameter)
        self.name, self.strength = name, strength
        self.indices, self.heights, self.omega = indices, heights, omega
        # An axis that wraps joins the first spline to the last. Another order keeps Ω narrow.
        self.order = np.arange(self.size)
        if omega[[0]].indices.max() > self.size // 2:
            self.order = reverse_cuthill_mckee(omega, symmetric_mode=True)
        lower = sparse.tril(omega[self.order][:, self.order]).tocoo()
        self.band = np.zeros(((lower.row - lower.col).max() + 1, self.size))
        self.band[lower.row - lower.col, lower.col] = lower.data

    def add(self, encoded: np.ndarray, rows: slice, neurons: np.ndarray, out: np.ndarray) -> None:
        kernels.add_basis(self.indices[rows], self.heights[rows], encoded, out)

    def collect(
        self, values: np.ndarray, rows: slice, neurons: np.ndarray, out: np.ndarray
    ) -> None:
        kernels.collect_basis(self.indices[rows], self.heights[rows], values, out)

    def penalty(self, weights: np.ndarray) -> np.ndarray:
        return self.omega @ weights

    def preconditioner(self, curvature: Curvature, strength: np.ndarray) -> Solve:
        """The neurons' matrices lie one after another along the diagonal of one banded matrix."""
        bands = np.tile(self.band * float(strength[0, 0]), len(curvature.total))
        bands[0] += curvature.first[self.order].T.ravel()
        factor = linalg.cholesky_banded(bands, overwrite_ab=True, lower=True, check_finite=False)

        def solve(gradient: np.ndarray) -> np.ndarray:
            flat, step = gradient[self.order].T.ravel(), np.empty(gradient.shape, np.float32)
            flat = linalg.cho_solve_banded((factor, True), flat, check_finite=False)
            step[self.order] = flat.reshape(-1, self.size).T
            return step

        return solve
