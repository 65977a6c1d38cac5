"""Thresholds on the spike count, [Σ x ≥ K] for some rising K, and the centre of their prior."""

import numpy as np
from scipy.special import gammaln

from rp_torch import backends
from rp_torch.contract import Energy
from rp_torch.data import Raster
from rp_torch.kernels.form import Form

_STEEPEST = 3.0  # nats a spike, so that a burst in the test set costs no more than it must


def is_step(model: Energy) -> np.ndarray:
    """Which features may be such thresholds, `bool [features]`: synchrony, but no whole table."""
    groups = model.feature_groups()
    steps = [group.kind == "synchrony" and group.size <= model.n_neurons for group in groups]
    return np.repeat(steps, [group.size for group in groups])


def matching_steps(model: Energy, raster: Raster, readout: np.ndarray) -> np.ndarray:
    """`readout`, with the steps that give independent neurons the data's distribution of counts.

    A fit that starts there has the population's bursts from the first step. From independent
    neurons it would lower their energy by a fraction of a nat a step, for hundreds of steps.
    This needs a model that begins with the rates and then a step for each count of the data.
    """
    n, counts = model.n_neurons, raster.patterns.numpy().sum(1, dtype=np.int64)
    lowest, highest = counts.min(), counts.max()
    steps = slice(n, n + highest - lowest)
    form = backends.select(model, host=True).form
    if model.feature_groups()[0][:2] != ("rates", n) or not isinstance(form, Form):
        return readout
    levels = _levels(form, n, highest - lowest)
    if not is_step(model)[steps].all() or levels.tolist() != list(range(lowest + 1, highest + 1)):
        return readout
    log_odds = np.r_[0, np.full(highest, -np.inf)]  # of each count against silence
    for field in readout[:n]:
        log_odds[1:] = np.logaddexp(log_odds[1:], log_odds[:-1] - field)
    seen = np.convolve(np.pad(np.bincount(counts)[lowest:] + 0.5, 1, "edge"), [1, 2, 1], "valid")
    return np.r_[readout[:n], np.diff(log_odds[lowest:] - np.log(seen)), readout[steps.stop :]]


def _levels(form: Form, start: int, size: int) -> np.ndarray:
    """The K of some steps, each of which is the sum of the terms for K spikes and more."""
    return form.n_neurons + 1 - np.diff(form.mixing.indptr[start : start + size + 1])


def step_centres(model: Energy, raster: Raster) -> dict[tuple[str, int], np.ndarray]:
    """By kind and size, the centre of each `"synchrony"` group that is made of such thresholds.

    Together they put a rising cost on counts above the data's largest, which no gradient would
    hold down. A wide step costs what its highest count does, since bursts would climb to that for
    free. Without a rate for every neuron, they must also outweigh the binomial's bulk.
    """
    n, groups = model.n_neurons, [group[:2] for group in model.feature_groups()]
    starts = np.cumsum([0] + [size for _, size in groups])
    marked = is_step(model)
    if not (steps := [(at, g) for at, g in zip(starts, groups, strict=False) if marked[at]]):
        return {}
    form = backends.select(model, host=True).form
    if not isinstance(form, Form):
        return {}
    seen = np.bincount(raster.patterns.numpy().sum(1, dtype=np.int64), minlength=n + 1)
    k, centres = np.arange(n + 1), {}
    for at, (kind, size) in reversed(steps):
        levels = np.r_[0, _levels(form, at, size)]
        if (np.diff(levels) <= 0).any():
            continue
        most = np.flatnonzero(seen)[-1]
        excess = (levels > most) * (np.r_[levels[1:] - 1, n] - most)
        cost = np.minimum(0.5 * excess + 0.1 * excess**2, _STEEPEST * excess)
        if ("rates", n) not in groups:
            patterns = np.logaddexp.reduceat(-gammaln(k + 1) - gammaln(n - k + 1), levels)
            cost += patterns - np.log(np.maximum(np.add.reduceat(seen, levels), 0.5))
        centres[kind, size] = np.diff(cost)
    return centres
