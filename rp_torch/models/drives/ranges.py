"""Noticing that a covariate has another unit than it had in training."""

import numpy as np

from rp_torch.checks import warn

_ENOUGH = 500  # bins, to tell smaller values from a stay near 0; a tenth serves for larger ones
_MOST_COLUMNS = 64


def usual_range(values: np.ndarray) -> np.ndarray:
    """The range `[2, columns]` without the rarest values, which may be a tracker's errors.

    Of a wide covariate, such as an image, only some evenly spaced columns are looked at.
    """
    columns = values.reshape(len(values), -1)
    some = columns[:, :: columns.shape[1] // _MOST_COLUMNS + 1]
    return np.quantile(some.astype(np.float64), [0.01, 0.99], axis=0)


def check_unit(name: str, usual: np.ndarray, trained: np.ndarray, n_bins: int) -> bool:
    """Warn, and return True, if the data and the training data seem to differ in unit.

    Each is given as the range of most values in each column, `[2, columns]`.
    """
    if usual.shape != trained.shape:
        return False
    spans, sizes = np.ptp([usual, trained], axis=1), np.abs([usual, trained]).max(axis=1)
    is_wider = (spans[0] > 5 * spans[1]) & (10 * n_bins >= _ENOUGH)
    is_narrower = (8 * spans[0] < spans[1]) & (8 * sizes[0] < sizes[1]) & (n_bins >= _ENOUGH)
    varies = spans.all(axis=0)
    is_odd = (is_wider | is_narrower) & varies
    if not is_odd.any() or 3 * is_odd.sum() < varies.sum():  # some of many may differ by chance
        return False
    (low, high), (first, last) = usual[:, is_odd.argmax()], trained[:, is_odd.argmax()]
    warn(
        f"The covariate {name!r} mostly ranges from {low:.3g} to {high:.3g}, and in training from "
        f"{first:.3g} to {last:.3g}. Check its units: it may be in degrees for radians, or in "
        "metres for centimetres."
    )
    return True
