"""The drive of a design matrix: logits that are linear in covariates of any width."""

from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from rp_torch.checks import check_count, warn
from rp_torch.errors import ArgumentError
from rp_torch.models.drives.base import Context, zeros
from rp_torch.models.drives.lagged import LaggedDrive, Lags
from rp_torch.models.drives.ranges import check_unit
from rp_torch.models.drives.terms import Curvature, Solve, Term

_SAMPLED = 2**24  # numbers of the design matrix from which its covariance is estimated


class Linear(LaggedDrive):
    """Logits that are linear in a covariate of any width, such as a design matrix or an image.

    A fit standardizes each column, so its unit does not matter, and chooses a ridge penalty by
    validation. An unfitted drive standardizes by the first data that it sees. A lag that reaches
    beyond a trial or across a gap reads the column's mean.

    Args:
        n_neurons: the width of a pattern.
        covariate: the name of a covariate `[patterns, ...]`, or a tuple of names, whose columns
            then stand side by side.
        lags: the bins that it reads, each with weights of its own. A lag of k is k bins earlier,
            and a negative one is later. A single number n stands for n − 1, …, 1, 0.

    Example:
        >>> raster = rp.data.synthetic(4, 500).with_covariates(vel=np.sin(np.c_[:500] * [1, 2]))
        >>> linear = rp.drives.Linear(4, "vel", lags=range(-2, 1))
        >>> _ = rp.fit(rp.Conditional(None, linear), raster, seed=0, progress=False)
        >>> linear.coefficients.shape
        torch.Size([3, 2, 4])
    """

    n_neurons: int
    bias: nn.Parameter
    mean: Tensor
    scale: Tensor

    def __init__(
        self, n_neurons: int, covariate: str | Iterable[str], *, lags: Lags = None
    ) -> None:
        super().__init__(check_count("n_neurons", n_neurons), covariate, lags)
        self.bias, self.weight = zeros(n_neurons), zeros(len(self.covariate_lags), 0, n_neurons)
        self._resize(0)
        self.register_load_state_dict_pre_hook(Linear._make_room)

    @property
    def coefficients(self) -> Tensor:
        """The change of the logits for one unit of each column, `[lags, columns, neurons]`."""
        return self.weight.detach() / self.scale[:, None]

    def forward(self, values: Tensor) -> Tensor:
        """Returns logits from standardized columns, `[batch, lags, columns]`."""
        return torch.addmm(self.bias, values.flatten(1), self.weight.flatten(0, 1))

    def inputs(self, context: Context, rows: np.ndarray) -> Tensor:
        sources, is_known = context.at_lags(rows, self.covariate_lags)
        values = self._standardized(context, sources.ravel()).reshape(*sources.shape, -1)
        return torch.from_numpy(values * is_known[..., None]).to(self.weight)

    def check(self, context: Context) -> None:
        super().check(context)
        values = self._columns(context, slice(None, None, len(context) // 4096 + 1))
        if not len(self.mean):
            self.reset(context)
        if values.shape[1] != len(self.mean):
            raise ArgumentError(
                f"Expected the {len(self.mean)} columns of {self.covariate!r} that training had, "
                f"got {values.shape[1]}.",
                "covariate",
            )
        mean, scale = self.mean.numpy(force=True), self.scale.numpy(force=True)
        usual, trained = (
            middle + np.outer([-2, 2], spread)
            for middle, spread in [(values.mean(0), values.std(0)), (mean, scale)]
        )
        if not self.weight.any() or check_unit(self.covariate, usual, trained, len(context)):
            return
        if (np.median(np.abs(values - mean) / scale, axis=0) > 5).any():
            warn(
                f"Most values of {self.covariate!r} lie over 5 standard deviations from the mean "
                "of the training data. Check its units."
            )

    def reset(self, context: Context) -> None:
        super().check(context)
        values = self._columns(context, slice(None))
        self._resize(values.shape[1])
        self.mean.copy_(torch.from_numpy(values.mean(0)))
        self.scale.copy_(torch.from_numpy(np.where(np.ptp(values, axis=0), values.std(0), 1)))
        self.weight.detach().zero_()

    def terms(self, context: Context) -> list[Term]:
        return [_Design(self, context, self._standardized(context, slice(None)).astype(np.float32))]

    def _columns(self, context: Context, rows: slice | np.ndarray) -> np.ndarray:
        parts = [context.covariate(name)[rows] for name in self.covariates]
        return np.hstack([part.reshape(len(part), -1) for part in parts], dtype=np.float64)

    def _standardized(self, context: Context, rows: slice | np.ndarray) -> np.ndarray:
        mean, scale = self.mean.numpy(force=True), self.scale.numpy(force=True)
        return (self._columns(context, rows) - mean) / scale

    def _resize(self, width: int) -> None:
        self.register_buffer("mean", self.bias.new_zeros(width))
        self.register_buffer("scale", self.bias.new_ones(width))
        if width != self.weight.shape[1]:
            self._blank_weight(len(self.weight), width, self.n_neurons)

    def _make_room(self, state: Mapping[str, Tensor], prefix: str, *_: object) -> None:
        """The width depends on the data, so it must be known before the weights are loaded."""
        self._resize(len(state.get(f"{prefix}mean", self.mean)))


class _Design(Term):
    """Weights on dense columns. A neuron's Hessian is about its variance times their covariance."""

    strength = 25.0

    def __init__(self, drive: Linear, context: Context, values: np.ndarray) -> None:
        super().__init__(drive.weight)
        self.name, self.lags = drive.covariate, drive.covariate_lags
        self.context, self.values = context, values

    def features(self, rows: slice) -> np.ndarray:
        bins = np.arange(*rows.indices(len(self.values)))
        return self.context.earlier(self.values, bins, self.lags).reshape(len(bins), self.size)

    def add(self, encoded: np.ndarray, rows: slice, neurons: np.ndarray, out: np.ndarray) -> None:
        out += self.features(rows) @ encoded

    def collect(
        self, values: np.ndarray, rows: slice, neurons: np.ndarray, out: np.ndarray
    ) -> None:
        out += self.features(rows).T @ values

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """The features' variances along their principal axes `[features, axes]`, and those axes."""
        sample = self.features(slice(None, None, len(self.values) * self.size // _SAMPLED + 1))
        _, singular, axes = np.linalg.svd(sample - sample.mean(0), full_matrices=False)
        return singular**2 / len(sample), axes.T

    def preconditioner(self, curvature: Curvature, strength: np.ndarray) -> Solve:
        variances, axes = self.spectrum
        # Directions that a sample of few rows leaves out get the least variance that it shows.
        rest = 1 / (variances[-1] * curvature.total + strength[0])
        gains = 1 / (variances[:, None] * curvature.total + strength[0]) - rest
        return lambda gradient: axes @ (gains * (axes.T @ gradient)) + rest * gradient
