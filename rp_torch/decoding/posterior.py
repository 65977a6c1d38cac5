"""`rp.decode`."""

from copy import copy

import numpy as np

from rp_torch.checks import check_memory
from rp_torch.contract.matching import Patterns
from rp_torch.decoding import novelty
from rp_torch.decoding.calibration import MODES, Calibration
from rp_torch.decoding.evidence import Evidence, divide_drives, reads_one_value
from rp_torch.decoding.grid import Lattice
from rp_torch.decoding.motion import depth_in
from rp_torch.decoding.result import Decoding
from rp_torch.errors import ArgumentError
from rp_torch.models.conditional import Conditional
from rp_torch.models.drives.base import Context
from rp_torch.models.parts import observation_of, raster_for


def decode(
    model: Conditional,
    raster: Patterns,
    covariate: str,
    *,
    smooth: bool = True,
    causal: bool = False,
    method: str = "auto",
) -> Decoding:
    """Returns the `Decoding` of a covariate from the patterns: its posterior in each bin.

    The evidence is the model's likelihood, with the covariate moving as it did in training, or
    else a regression on the spike counts, if that did clearly better on held-out training data.
    Nothing is carried over a gap or the edge of a trial, but a few lost frames are no gap. The
    posterior is calibrated on the same data, so that its 90% region holds the truth about 90% of
    the time in data like those. Patterns that are clearly unlike them, as at values that training
    never saw, raise a `ResultWarning`.

    Args:
        model: fitted by `rp.fit`, with a `Tuning` or `Linear` of this covariate alone, or a
            `Network` without lags.
        raster: patterns in time order, with the model's other covariates. This one is never read.
        covariate: its name.
        smooth: whether neighbouring bins count. Turn it off for replay, which is faster than
            behaviour. A bin's own past then still enters through a `History`.
        causal: use only the bin itself and earlier ones, as in a closed loop.
        method: `"auto"` takes the evidence that the fit chose. `"likelihood"` always takes the
            model's, as when models are compared by how well they decode.

    Example:
        >>> side = np.repeat(["left", "right"] * 10, 50)
        >>> rates = np.where(side == "left", 0.4, 0.1)
        >>> spikes = np.random.default_rng(0).random((1000, 8)) < rates[:, None]
        >>> model = rp.Conditional(None, rp.drives.Tuning(8, "side"))
        >>> fit = rp.fit(model, rp.Raster(spikes).with_covariates(side=side), seed=0)
        >>> rp.decode(model, spikes, "side").estimate[[25, 75], 0].tolist()
        ['left', 'right']
    """
    if method not in ("auto", "likelihood"):
        raise ArgumentError(
            f"Expected method='auto' or 'likelihood', got {method!r:.40}.", "method"
        )
    calibration, raster = calibration_of(model, covariate), raster_for(model, raster)
    grid, (_, others) = calibration.grid, divide_drives(model, covariate)
    context = Context.of(raster, others, observation_of(model))
    what = f"A posterior of {len(context):,} patterns on {len(grid):,} points"
    check_memory(4 * len(context) * len(grid), what, "Decode a part at a time: raster[start:stop].")
    scores = np.empty((len(context), len(grid)), np.float32)
    evidence = Evidence(model, covariate, calibration.values, calibration.anchors)
    for rows, values in evidence.stream(context, np.arange(len(context))):
        scores[rows] = values
    mode = "alone" if not smooth else "causal" if causal else "smoothed"
    starts, parts = (
        depth_in(raster) == 0,
        novelty.windows(np.arange(len(raster)), calibration.window),
    )
    masses = novelty.unvisited_masses(calibration, scores, starts, parts)
    posterior = calibration.infer(scores, starts, mode)
    if parts:
        deviances = [novelty.deviance(evidence, context, rows, posterior[rows]) for rows in parts]
        limits = calibration.limits[MODES.index(mode)]
        novelty.warn_if_novel(covariate, np.c_[deviances, masses], limits)

    chance = grid.estimate(calibration.motion.occupancy[None]).repeat(len(raster), axis=0)
    baselines, counts, outputs = {"chance": chance}, raster.counts.numpy(), None
    if context.observation.counts or (method == "auto" and calibration.chosen_filter(mode)):
        novelty.warn_if_clipped(counts, calibration.repeats)
    if (wiener := calibration.filters.get(mode)) and isinstance(grid, Lattice):
        whole, places = raster.unbroken()
        outputs = wiener.outputs(whole.counts.numpy(), whole.runs, places)
        baselines = {"wiener": grid.from_coordinates(outputs)} | baselines
    estimate, method = calibration.conclude(posterior, outputs if method == "auto" else None, mode)
    return Decoding(
        grid.points.copy(),
        posterior,
        estimate,
        grid,
        covariate=covariate,
        method=method,
        uses_later_bins=mode == "smoothed",
        baselines=baselines,
        times=copy(raster.starts),
        trials=copy(raster.trials),
        bin_size=raster.bin_size,
    )


def calibration_of(model: Conditional, covariate: str) -> Calibration:
    """The model's decoder of `covariate`, or an error that says why it has none."""
    if not all(map(reads_one_value, divide_drives(model, covariate)[0])):
        raise ArgumentError(
            f"A drive reads {covariate!r} together with earlier values or another covariate, so "
            "one bin's value cannot be decoded alone. Fit a model with an rp.drives.Tuning of this "
            "covariate only, which may have lags.",
            "covariate",
        )
    if covariate not in model.calibrations:
        raise ArgumentError(
            f"The model has no decoder of {covariate!r}. rp.fit makes one at its end, for "
            "categories and for covariates of up to three dimensions. Fit the model to its end.",
            "model",
        )
    return Calibration.from_dict(model.calibrations[covariate])
