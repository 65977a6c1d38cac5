"""Trials that repeat one another, and the shuffle among them that removes noise correlations."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from rp_torch.data.raster import Raster

_ROUNDING = 1e-5  # of a covariate's range, as is left when a trial's start is taken from a time


def find_repeats(raster: Raster, covariates: Sequence[str]) -> list[np.ndarray]:
    """The rows `[trials, bins]` of each set of trials with equal lengths, labels and covariates.

    A shuffle among m trials leaves one part in m of a noise correlation. The list is empty if more
    than half would be left on average, or if no label or covariate says what was repeated.
    """
    columns = [raster.covariates[name] for name in covariates]
    columns += [] if raster.labels is None else [raster.labels]
    if raster.trials is None or not columns:
        return []
    codes, sets = np.column_stack([_codes(values) for values in columns]), defaultdict(list)
    for rows in np.split(np.arange(len(raster)), np.flatnonzero(np.diff(raster.runs)) + 1):
        sets[codes[rows].tobytes()].append(rows)
    repeats = [np.stack(trials) for trials in sets.values()]
    return repeats if 2 * sum(rows.shape[1] for rows in repeats) <= len(raster) else []


def shuffle_trials(raster: Raster, repeats: list[np.ndarray], rng: np.random.Generator) -> Raster:
    """`raster` with the trials of each set of `repeats` in another order for each neuron."""
    counts = raster.counts.numpy().copy()
    for rows in repeats:
        for neuron in counts.T:
            neuron[rows] = neuron[rng.permutation(rows)]
    return raster.with_counts(counts)


def _codes(values: np.ndarray) -> np.ndarray:
    """A number for each row of `values`, which rows share if they are equal but for rounding."""
    if values.ndim > 1 and values.dtype.kind in "biuf":  # a random projection tells rows apart
        rows = values.reshape(len(values), -1)
        values = np.einsum("ij,j->i", rows, np.random.default_rng(0).random(rows.shape[1]))
    distinct, index = np.unique(values, return_inverse=True, axis=0)
    if values.dtype.kind != "f":
        return index.ravel()
    tolerance = _ROUNDING * np.ptp(distinct)
    is_new = np.r_[True, np.diff(distinct) > tolerance]
    merged = np.cumsum(is_new) - 1
    is_continuum = (distinct - distinct[is_new][merged]).max() > tolerance
    return index if is_continuum else merged[index]
