"""From spike times to a raster."""

from typing import NamedTuple

import numpy as np
import torch

from rp_torch.checks import warn
from rp_torch.data.clock import bin_of
from rp_torch.data.errors import ReadError
from rp_torch.data.intervals import Periods, find_periods, trial_labels
from rp_torch.data.options import Options
from rp_torch.data.raster import Raster
from rp_torch.data.recording import Spikes, one_after_another
from rp_torch.data.units import find_units

CHUNK = 1 << 16  # spikes binned at a time, so that the temporaries stay in cache


class _Segment(NamedTuple):
    """Consecutive bins: those numbered `first`, `first + 1`, … on the grid through `origin`."""

    origin: float
    first: float
    n_bins: float
    spikes: np.ndarray | None  # the indices of the spikes that may fall in it; None for all
    trial: int = 0


def raster_from_spikes(spikes: Spikes, options: Options, ticks: float) -> Raster:
    """Count each neuron's spikes in each bin. `ticks` of the spikes' clock make a second."""
    segments, n_trials = _plan(spikes, options, ticks)
    labels = trial_labels(spikes.labels if options.labels is None else options.labels, n_trials)

    ids = range(spikes.n_neurons) if spikes.unit_ids is None else spikes.unit_ids
    kept = np.arange(len(ids)) if options.units is None else find_units(ids, options.units)
    column_of = np.full(len(ids), -1)
    column_of[kept] = np.arange(len(kept))
    options.check_size(
        sum(segment.n_bins for segment in segments),
        len(kept),
        "If the times are not seconds give sample_rate or time_unit; otherwise take a part with "
        "start, stop or units, use a larger bin_size",
    )

    lengths = [int(segment.n_bins) for segment in segments]
    for dtype in (np.uint8, np.int32):  # the wider one only if a count overflows the narrower
        counts, n_binned = np.zeros((sum(lengths), len(kept)), dtype), 0
        for segment, block in zip(segments, np.split(counts, np.cumsum(lengths)[:-1]), strict=True):
            which = slice(None) if segment.spikes is None else segment.spikes
            times, columns = spikes.times[which], spikes.columns[which]
            for i in range(0, len(times), CHUNK):
                row = (
                    bin_of(times[i : i + CHUNK], segment.origin, options.bin_size, ticks)
                    - segment.first
                )
                column = column_of[columns[i : i + CHUNK]]
                inside = (row >= 0) & (row < len(block)) & (column >= 0)
                entries = row[inside].astype(np.intp) * len(kept) + column[inside]
                np.add.at(block.reshape(-1), entries, dtype(1))
                n_binned += len(entries)
        if counts.sum() == n_binned:
            break

    if n_binned == 0:
        warn(f"No spike falls in the chosen time and units. {_extent(spikes, ticks)}")
    trials = np.repeat([segment.trial for segment in segments], lengths) if n_trials else None
    raster = Raster(
        torch.from_numpy(counts),
        unit_ids=[ids[column] for column in kept.tolist()],
        bin_size=options.bin_size,
        trials=trials,
        labels=None if labels is None else labels[trials],
        times=np.concatenate(
            [
                segment.origin + (segment.first + np.arange(segment.n_bins)) * options.bin_size
                for segment in segments
            ]
        ),
    )
    raster.has_unit_names = spikes.unit_ids is not None
    raster.one_clock |= spikes.trials is None
    if spikes.observed is not None and raster.times is not None:
        _check_observed(raster.times + options.bin_size / 2, spikes)
    return raster


def _check_observed(centres: np.ndarray, spikes: Spikes) -> None:
    observed = np.asarray(spikes.observed)
    outside = np.searchsorted(observed.ravel(), centres) % 2 == 0
    if np.count_nonzero(outside) > 2:  # the first and the last bin may overhang
        advice = "Pick units that were recorded together with units."
        if spikes.spans is not None or spikes.intervals is not None:
            advice = "Keep the rest with start and stop, or with intervals."
        elif observed.size:
            advice = "Keep the rest with intervals='obs_intervals'."
        warn(
            f"In {100 * outside.mean():.3g}% of the bins some unit was not observed, so "
            f"their silence is not real. {advice}",
            "intervals",
        )


def _plan(spikes: Spikes, options: Options, ticks: float) -> tuple[list[_Segment], int]:
    """The segments that make up the raster, and the number of trials (0 for none)."""
    periods = find_periods(options, spikes.intervals)
    if spikes.trials is not None:
        if periods is not None:
            raise ReadError(
                "These spikes are already divided into trials, so intervals, trials and events do "
                "not apply. Use start and stop to keep a part of each trial.",
                "start",
                "stop",
            )
        segments, n_trials = (
            _segments_of_trials(spikes, spikes.trials, options, ticks),
            spikes.n_trials,
        )
    elif periods is not None:
        segments, n_trials = _segments_of_periods(spikes, periods, options, ticks), periods.n_trials
    else:
        start, stop = (np.nan, np.nan) if spikes.spans is None else spikes.spans[0]
        start = start if options.start is None else options.start
        stop = stop if options.stop is None else options.stop
        segments, n_trials = [_span(spikes.times, (start, stop), options.bin_size, ticks)], 0
    if not (segments := [segment for segment in segments if segment.n_bins > 0]):
        raise ReadError(
            f"Not one whole bin of {options.bin_size:g} s lies in the chosen time. "
            + _extent(spikes, ticks)
        )
    return segments, n_trials


def _span(
    times: np.ndarray, limits: tuple[float, float], bin_size: float, ticks: float
) -> _Segment:
    """From a start to a stop in seconds. For NaN, from the first spike's bin or to the last's."""
    start, stop = limits
    if not times.size and np.isnan(start + stop):
        return _Segment(0.0, 0.0, 0.0, None)
    origin = 0.0 if np.isnan(start) else start
    first = bin_of(times.min(keepdims=True), origin, bin_size, ticks)[0] if np.isnan(start) else 0.0
    if np.isnan(stop):
        end = bin_of(times.max(keepdims=True), origin, bin_size, ticks)[0] + 1
    else:
        end = float(bin_of(np.array(stop), origin, bin_size))
    return _Segment(origin, first, end - first, None)


def _segments_of_trials(
    spikes: Spikes, trials: np.ndarray, options: Options, ticks: float
) -> list[_Segment]:
    """Each trial has the span that its source states. Failing that, trials timed from their own
    onsets share one span, and those on one clock each have their own."""
    ends = np.cumsum(np.bincount(trials, minlength=spikes.n_trials))
    members = np.split(np.argsort(trials, kind="stable"), ends[:-1])
    start, stop = (np.nan if limit is None else limit for limit in (options.start, options.stop))
    if spikes.spans is not None:
        limits = zip(
            np.fmax(spikes.spans[:, 0], start), np.fmin(spikes.spans[:, 1], stop), strict=True
        )
        return [
            _span(spikes.times[which], span, options.bin_size, ticks)._replace(
                spikes=which, trial=k
            )
            for k, (which, span) in enumerate(zip(members, limits, strict=True))
        ]
    shared = _span(spikes.times, (start, stop), options.bin_size, ticks)
    if not one_after_another(spikes.times, trials):
        return [shared._replace(spikes=which, trial=k) for k, which in enumerate(members)]
    segments = []
    for k, which in enumerate(members):
        if len(which):
            bins = bin_of(spikes.times[which], shared.origin, options.bin_size, ticks)
            first = max(bins.min(), shared.first)
            end = min(bins.max() + 1, shared.first + shared.n_bins)
            segments.append(_Segment(shared.origin, first, end - first, which, k))
    return segments


def _segments_of_periods(
    spikes: Spikes, periods: Periods, options: Options, ticks: float
) -> list[_Segment]:
    order = np.argsort(spikes.times)
    seconds = spikes.times[order].astype(np.float64) / ticks
    starts, stops = periods.bounds.T
    if outside := np.count_nonzero((stops < seconds[0]) | (starts > seconds[-1])):
        warn(
            f"{outside} of the {len(starts)} trials or intervals lie outside the recording and "
            f"read as silence. {_extent(spikes, ticks)}"
        )
    elif options.trials is not None and options.start is None and options.stop is None:
        among = np.ptp(np.searchsorted(seconds, [starts.min(), stops.max()])) / len(seconds)
        if among < 0.01 and len(starts) > 3:
            warn(
                f"{1 - among:.1%} of the spikes lie outside the trials, which run from "
                f"{starts.min():g} to {stops.max():g} s. {_extent(spikes, ticks)}",
                "trials",
            )
    lows = np.searchsorted(seconds, starts - options.bin_size)  # with room for rounding
    highs = np.searchsorted(seconds, stops + options.bin_size)
    trials = np.zeros(len(starts), dtype=int) if periods.trials is None else periods.trials
    return [
        _Segment(starts[k], 0.0, n_bins, order[lows[k] : highs[k]], trials[k])
        for k, n_bins in enumerate(periods.n_bins(options.bin_size))
    ]


def _extent(spikes: Spikes, ticks: float) -> str:
    return (
        f"The spikes run from {spikes.times.min() / ticks:g} to {spikes.times.max() / ticks:g} s; "
        "give start, stop, intervals, trials and events in seconds on that clock."
    )
