"""What the drives of covariates share: their names and lags."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import torch
from torch import nn

from rp_torch.errors import ArgumentError
from rp_torch.models.drives.base import Drive, check_name

Lags = int | Iterable[int] | None


class LaggedDrive(Drive):
    """A drive of one covariate or of a tuple of them, in the bin itself or at some lags."""

    lags: list[int] | None = None
    weight: nn.Parameter

    def __init__(self, n_neurons: int | None, covariate: str | Iterable[str], lags: Lags) -> None:
        names = covariate if isinstance(covariate, tuple | list) and covariate else [covariate]
        super().__init__(n_neurons, covariates=map(check_name, names))
        self.covariate = " × ".join(self.covariates)
        self.lags = None if lags is None else _check_lags(lags)

    @property
    def covariate_lags(self) -> Sequence[int]:
        return self.lags or [0]

    def _blank_weight(self, *shape: int) -> None:
        """Replace `weight` by zeros of a shape that only the data could tell.

        Autograd and DDP remember a tensor's shape, so it needs a new one. That is swapped into the
        old object where torch allows it, so that an optimizer made earlier still trains it.
        """
        blank = nn.Parameter(self.weight.new_zeros(shape), self.weight.requires_grad)
        try:
            torch.utils.swap_tensors(self.weight, blank)
        except RuntimeError:
            self.weight = blank

    def rebuild_settings(self) -> dict[str, Any]:
        names = list(self.covariates) if len(self.covariates) > 1 else self.covariate
        lags = {} if self.lags is None else {"lags": self.lags}
        return {"n_neurons": self.n_neurons, "covariate": names, **lags}


def _check_lags(lags: int | Iterable[int]) -> list[int]:
    listed = list(lags) if isinstance(lags, Iterable) else []
    if isinstance(lags, Integral) and not isinstance(lags, bool):
        listed = list(range(int(lags)))[::-1]
    if not listed or not all(isinstance(lag, Integral) for lag in listed):
        raise ArgumentError(
            "Expected lags to be whole numbers of bins, such as [-2] or range(-4, 2), or how many "
            f"of the latest bins to read; got {lags!r:.60}.",
            "lags",
        )
    return [int(lag) for lag in listed]
