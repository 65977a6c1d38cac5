"""Noticing, without the true covariate, that patterns are unlike the training data.

A posterior sums to 1 whatever the patterns, so it cannot show that no value explains them. Each
window of bins is therefore measured in two ways:

- the deviance of the neurons' spike counts from those that the decoded values predict. It is large
  after remapping, and at values where the fitted tuning is wrong;
- the posterior's mass on values that training hardly visited, where the tuning is extrapolated.
  One bin says too little to outweigh their low prior, so this posterior always combines bins.

Held-out windows of the training data give the usual range of both.
"""

import numpy as np
from scipy.special import bdtrc, kl_div

from rp_torch.checks import warn
from rp_torch.decoding.calibration import Calibration
from rp_torch.decoding.evidence import Evidence
from rp_torch.models.drives.base import Context

_SPIKES = 10  # of an average neuron in a window
_FEWEST_WINDOWS, _MOST_WINDOWS = 50, 200
_TAIL, _MARGIN = 0.05, 1.5  # a limit is this multiple of the training windows' upper quantile
_REPEATS = 0.02  # below this share of bins with several spikes, clipping them hardly matters
_TOLERATED = 0.1  # the share of windows that may pass a limit


def choose_window(patterns: np.ndarray, n_held_out: int) -> int:
    """The bins in a window: enough to count spikes in, if that leaves enough held-out windows."""
    rate = (np.count_nonzero(patterns) + 1) / patterns.size
    return max(min(round(_SPIKES / rate), n_held_out // _FEWEST_WINDOWS), 1)


def windows(rows: np.ndarray, size: int) -> list[np.ndarray]:
    """Windows of consecutive `rows`. Of very many, an evenly spaced sample. None of size 0."""
    if not size or not len(rows):
        return []
    n_windows = max(len(rows) // size, 1)
    chosen = np.linspace(0, n_windows - 1, min(n_windows, _MOST_WINDOWS)).round().astype(np.intp)
    return [rows[k * size : (k + 1) * size] for k in chosen]


def unvisited_masses(
    calibration: Calibration, scores: np.ndarray, starts: np.ndarray, parts: list[np.ndarray]
) -> np.ndarray:
    """The smoothed posterior's mass on unvisited values, in each of the windows `parts`."""
    if not parts or not (is_unvisited := calibration.motion.is_unvisited).any():
        return np.zeros(len(parts))
    rows = np.concatenate(parts)
    starts = starts[rows] | (np.diff(rows, prepend=-2) != 1)
    masses = calibration.infer(scores[rows], starts, "smoothed") @ is_unvisited
    return masses.reshape(len(parts), -1).mean(1)


def deviance(
    evidence: Evidence, context: Context, rows: np.ndarray, posteriors: np.ndarray
) -> np.ndarray:
    """That of a window's spike counts, for uncalibrated posteriors `[..., rows, points]`."""
    expected = evidence.expected(context, rows, posteriors)
    return 2 * kl_div(context.observed[rows].sum(0), expected).sum(-1)


def find_limits(measures: np.ndarray) -> list[float]:
    """The limits of held-out `[windows, (deviance, mass)]`. That of the mass is at least a half."""
    return np.maximum(_MARGIN * np.quantile(measures, 1 - _TAIL, axis=0), [0, 0.5]).tolist()


def warn_if_clipped(counts: np.ndarray, repeats: float) -> None:
    """Warn of 0/1 patterns, if a decoder of counts would expect many bins of several spikes."""
    if repeats > _REPEATS and counts.max() == 1 and repeats * np.count_nonzero(counts) > 50:
        warn(
            f"The decoder was trained on spike counts, with several spikes in {repeats:.0%} of a "
            "neuron's active bins, and these data hold only 0s and 1s. If the counts were clipped, "
            "the estimates are wrong. Pass the raster itself, and not raster.patterns."
        )


def warn_if_novel(covariate: str, measures: np.ndarray, limits: list[float]) -> None:
    """Warn if many windows pass a limit, and more than chance would allow among so few."""
    beyond = np.greater(measures, limits)
    n_beyond, n_windows = np.count_nonzero(beyond.any(1)), len(beyond)
    if n_beyond <= _TOLERATED * n_windows or bdtrc(n_beyond - 1, n_windows, _TAIL) > 0.01:
        return
    misfit, unvisited = beyond.mean(0)
    warn(
        f"These patterns are unlike those that the decoder of {covariate!r} was trained on. For "
        f"{misfit:.0%} of the time no decoded value explains the spikes as well as in training, "
        f"and for {unvisited:.0%} they point to values that training hardly visited. The covariate "
        "may have new values, or the tuning or the brain's state may have changed. The estimates "
        "may be wrong and the regions too narrow. If you can, train on data that include these "
        "conditions."
    )
