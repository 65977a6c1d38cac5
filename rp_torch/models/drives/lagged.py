"""What the drives of covariates share: their names and lags."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from rp_torch.checks import warn
from rp_torch.errors import ArgumentError
from rp_torch.models.drives.base import Drive, check_name

Lags = int | Iterable[int] | None
_ENOUGH = 500  # bins, to tell smaller values from a stay near 0; a tenth serves for larger ones


class LaggedDrive(Drive):
    """A drive of one covariate or of a tuple of them, in the bin itself or at some lags."""

    lags: list[int] | None = None

    def __init__(self, n_neurons: int | None, covariate: str | Iterable[str], lags: Lags) -> None:
        names = covariate if isinstance(covariate, tuple | list) and covariate else [covariate]
        super().__init__(n_neurons, covariates=map(check_name, names))
        self.covariate = " × ".join(self.covariates)
        self.lags = None if lags is None else _check_lags(lags)

    @property
    def covariate_lags(self) -> Sequence[int]:
        return self.lags or [0]

    def rebuild_settings(self) -> dict[str, Any]:
        names = list(self.covariates) if len(self.covariates) > 1 else self.covariate
        lags = {} if self.lags is None else {"lags": self.lags}
        return {"n_neurons": self.n_neurons, "covariate": names, **lags}

    def _check_unit(self, usual: np.ndarray, trained: np.ndarray, n_bins: int) -> bool:
        """Warn, and return True, if the data and the training data seem to differ in unit.

        Each is given as the range of most values in each column, `[2, columns]`.
        """
        spans, sizes = np.ptp([usual, trained], axis=1), np.abs([usual, trained]).max(axis=1)
        is_wider = (spans[0] > 5 * spans[1]) & (10 * n_bins >= _ENOUGH)
        is_narrower = (8 * spans[0] < spans[1]) & (8 * sizes[0] < sizes[1]) & (n_bins >= _ENOUGH)
        varies = spans.all(axis=0)
        is_odd = (is_wider | is_narrower) & varies
        if not is_odd.any() or 3 * is_odd.sum() < varies.sum():  # some of many may differ by chance
            return False
        (low, high), (first, last) = usual[:, is_odd.argmax()], trained[:, is_odd.argmax()]
        warn(
            f"The covariate {self.covariate!r} mostly ranges from {low:.3g} to {high:.3g}, and "
            f"in training from {first:.3g} to {last:.3g}. Check its units: it may be in degrees "
            "for radians, or in metres for centimetres."
        )
        return True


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
