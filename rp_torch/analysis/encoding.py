"""Which neurons encode which covariates: held-out bits per spike, and a test against chance."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from rp_torch import seeding
from rp_torch.analysis.rate_maps import Grid, RateMaps, sums_by
from rp_torch.analysis.shifts import p_values
from rp_torch.data import Raster
from rp_torch.data.folds import MIN_PATTERNS, Folds
from rp_torch.errors import ArgumentError
from rp_torch.evaluation.errors import blocks_of, ratio_of

if TYPE_CHECKING:
    import pandas as pd

_AT_ONCE = 2**22  # spike counts


def encoding(
    raster: Raster,
    covariates: str | Sequence[str],
    *,
    period: Mapping[str, float | Iterable[float | None]] | None = None,
    seed: int | None = 0,
) -> "pd.DataFrame":
    """Returns a table of how much each neuron's spike counts say about each covariate.

    A neuron's counts are modelled as Poisson, with a rate that is a product of one smoothed rate
    map for each covariate. The maps are fitted to four fifths of the recording, in whole trials or
    blocks, and scored on the other fifth, in turn. Their smoothing is chosen for each neuron within
    the four fifths.

    The test shifts the covariate around the recording, which keeps the time course of both signals,
    and ranks a score statistic of the true alignment among up to 8,192 shifts. Where both signals
    are slow, few shifts are independent and p cannot be small. A dozen or more trials, or segments
    between gaps, are instead treated as replicates, and the signs of their scores are flipped at
    random. If the covariate also drifts from one trial to the next, p is the larger of the two.
    A stimulus that repeats exactly looks the same after a shift, so give its repeats as trials.
    Trials that overlap are joined on the recording's clock, so that each bin is tested once.

    Args:
        raster: a recording with covariates. Its `counts` are used, and not only its 0/1 patterns.
        covariates: their names. Each has one to three numbers in a bin, or a category. Names and
            up to 32 distinct whole numbers are categories, as in `rp.drives.Tuning`.
        period: by name, the period of each angle, such as 2π or 360.
        seed: fixes the folds and the flips.

    Returns:
        A row for each neuron and covariate, with these columns:

        - `unit`, `covariate`: the unit's id and the covariate's name.
        - `bits_per_spike`: the held-out gain in log₂ likelihood of this covariate alone over a
          constant rate, divided by the spikes. It is near zero or negative without tuning, and NaN
          for a neuron with no spikes.
        - `unique_bits_per_spike`: what the model of all covariates loses without this one.
        - `stderr`: the error of `bits_per_spike`, from a jackknife over blocks or trials.
        - `p_value`: for the hypothesis that the neuron and this covariate are unrelated. It is also
          small for a covariate that only goes along with the encoded one, which then has no unique
          bits.
        - `q_value`: the false-discovery rate over all rows, by Benjamini and Hochberg's method.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> angle = np.cumsum(rng.normal(0, 0.3, 5000)) % (2 * np.pi)
        >>> rates = np.column_stack([np.exp(np.cos(angle)), np.ones(5000)])
        >>> raster = rp.Raster(rng.poisson(rates)).with_covariates(angle=angle)
        >>> cells = rp.analysis.encoding(raster, ["angle"], period={"angle": 2 * np.pi})
        >>> cells.query("q_value < 0.05").unit.tolist()
        [0]
    """
    import pandas as pd

    names = [covariates] if isinstance(covariates, str) else list(dict.fromkeys(covariates))
    period = {} if period is None else period
    _check(raster, names, period)
    rng = seeding.generator(seed)
    grids = [Grid.of(raster, name, period.get(name)) for name in names]
    folds, blocks = Folds(raster, seed=int(rng.integers(2**31))), blocks_of(raster)
    maps, by_block = RateMaps(grids, folds), sums_by(blocks.numbers)

    everything = tuple(range(len(names)))
    without = [everything[:k] + everything[k + 1 :] for k in everything]
    models = {everything, *without, *((k,) for k in everything)}
    bits, unique, stderr = np.empty((3, raster.n_neurons, len(names)))
    step = max(_AT_ONCE // len(raster), 32)
    for start in range(0, raster.n_neurons, step):
        some = slice(start, start + step)
        counts = raster.counts.numpy()[:, some].astype(np.float32)
        spikes = (by_block @ counts).astype(np.float64)
        gains = maps.held_out_bits(counts, models, by_block)
        for k in everything:
            bits[some, k], stderr[some, k] = ratio_of(gains[k,], spikes, blocks)
            unique[some, k] = ratio_of(gains[everything] - gains[without[k]], spikes, blocks)[0]
    p = np.column_stack([p_values(raster, grid, rng) for grid in grids]).ravel()
    return pd.DataFrame(
        {
            "unit": [unit for unit in raster.unit_ids for _ in names],
            "covariate": names * raster.n_neurons,
            "bits_per_spike": bits.ravel(),
            "unique_bits_per_spike": unique.ravel(),
            "stderr": stderr.ravel(),
            "p_value": p,
            "q_value": stats.false_discovery_control(p),
        }
    )


def _check(raster: Raster, names: list[str], period: Mapping[str, object]) -> None:
    if not isinstance(raster, Raster):
        raise ValueError(
            f"Expected a Raster with covariates, got {type(raster).__name__}. Make one with "
            "rp.Raster(counts).with_covariates(name=values)."
        )
    if not names:
        raise ArgumentError("Name at least one covariate of the raster.", "covariates")
    if not isinstance(period, Mapping) or not set(period) <= {*names, *raster.covariates}:
        raise ArgumentError(
            f"Expected period to map names of covariates to periods, as in {{{names[0]!r}: 360}}; "
            f"got {period!r}.",
            "period",
        )
    if len(raster) < MIN_PATTERNS:
        raise ValueError(
            f"{len(raster)} bins are too few to hold any out. Use at least {MIN_PATTERNS}."
        )
