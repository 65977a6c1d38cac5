"""Warnings that a recording, in any format, may have been misread. Nothing here changes it."""

import re
from collections.abc import Iterator

import numpy as np

from rp_torch.checks import warn
from rp_torch.data.clock import CLOCK_ADVICE, span_of
from rp_torch.data.io.names import names_trials, words
from rp_torch.data.options import Options
from rp_torch.data.quality import group_of
from rp_torch.data.raster import Raster
from rp_torch.data.recording import Binned, Recording, Spikes, one_after_another
from rp_torch.data.units import abridge, well_of
from rp_torch.errors import ResultWarning

Doubts = Iterator[ResultWarning]
ENOUGH = 50  # spikes, to judge a rate by
SAMPLE = 4_000_000  # entries of a matrix that are looked at
# Limits on the mean rate in Hz. They are tighter where the unit of time was assumed or guessed.
SLOWEST_STATED, SLOWEST_ASSUMED, SLOWEST_GUESSED = 0.05, 0.25, 0.5
FASTEST_GUESSED, FASTEST = 25, 400
BURST = 0.02  # seconds; even a slow neuron has one interval in a hundred that is shorter
_BEHAVIOUR = re.compile(
    r"speed|veloc|pos$|position|lick|reward|pupil|run$|running|wheel|choice|stim|heading|behav|"
    r"motion|movement|whisk|laser|state$|outcome|contrast|angle"
)


def check_reading(recording: Recording, raster: Raster, options: Options, ticks: float) -> None:
    """Warn of anything implausible for a real population. Spike times have `ticks` to a second."""
    doubts = [*_names(recording, raster, options)]
    if isinstance(recording, Spikes):
        for judge in (_rates, _signs, _silence, _restarts, _listed_trials):
            doubts += judge(recording, options, ticks)
    else:
        doubts += _matrix(recording, raster, options)
    for doubt in doubts:
        warn(doubt)


def _names(recording: Recording, raster: Raster, options: Options) -> Doubts:
    names = [unit for unit in raster.unit_ids if isinstance(unit, str)]
    trials = list(filter(names_trials, names))
    hint = recording.trial_hint
    if 2 * len(trials) > raster.n_neurons > 1:
        hint = f"they are named {abridge(trials, 2)}"
    if hint and options.neuron_axis is None and raster.n_neurons > 1:
        axis = recording.neuron_axis or 0 if isinstance(recording, Binned) else 0
        yield ResultWarning(
            f"The {raster.n_neurons} neurons may be the trials of one neuron: {hint}. Give "
            f"trial_axis={axis} if they are, or neuron_axis={axis} to confirm "
            "that they are neurons.",
            "trial_axis",
            "neuron_axis",
        )
    junk = [name for name in names if name and group_of(name) in ("noise", "unsorted")]
    if junk and options.units is None:
        yield ResultWarning(
            f"{abridge(junk)} are no neurons by their names. List the others in units.", "units"
        )
    wells = sorted({well for name in names if (well := well_of(name))})
    if len(wells) > 1:
        yield ResultWarning(
            f"The electrodes are in the wells {abridge(wells)}, which are separate cultures. Pick "
            "those of one well with units.",
            "units",
        )


def _some(values: np.ndarray) -> np.ndarray:
    """An evenly spaced subsample of an array `[spikes]`."""
    return values[:: len(values) // 100_000 + 1]


def _rates(spikes: Spikes, options: Options, ticks: float) -> Doubts:
    if options.time_unit == "s" or options.bin_size >= 1:
        return
    is_stated = bool(options.ticks_per_second or spikes.ticks_per_second)
    if not is_stated and {"frame", "sample", "tick"} & set(words(spikes.time_name)):
        yield ResultWarning(
            f"The times in {spikes.time_name!r} were read as seconds. {CLOCK_ADVICE}",
            "sample_rate",
            "time_unit",
        )
        return
    span = span_of(spikes) / ticks
    if len(spikes.times) < (10 if span > 200 else ENOUGH) or not span:
        return
    counts = np.bincount(_some(spikes.columns))
    shares_span = spikes.trials is not None and not one_after_another(spikes.times, spikes.trials)
    n_spans = spikes.n_trials if shares_span else 1
    rate = len(spikes.times) / np.count_nonzero(counts) / span / n_spans
    slowest, fastest, clock = (SLOWEST_STATED if is_stated else SLOWEST_ASSUMED), FASTEST, ""
    if spikes.nearby_rate is not None and not options.ticks_per_second:
        name, value = spikes.nearby_rate
        slowest = SLOWEST_GUESSED * (2 if value < 5000 else 1)  # too low a rate to sort spikes at
        fastest = FASTEST_GUESSED if is_stated else FASTEST
        clock = (
            f", taken for samples at {name} = {value:g} Hz,"
            if is_stated
            else f", taken for seconds beside {name} = {value:g},"
        )
    is_slow = rate < slowest / 10 or (rate < slowest and not _has_bursts(spikes, counts, ticks))
    if is_slow or rate > fastest:
        yield ResultWarning(
            f"The spike times{clock} span {span:,.4g} s at {rate:.2g} Hz a neuron, which is "
            f"{'slow' if is_slow else 'fast'} enough to doubt their unit. {CLOCK_ADVICE}",
            "sample_rate",
            "time_unit",
        )


def _has_bursts(spikes: Spikes, counts: np.ndarray, ticks: float) -> bool:
    """Whether the most active neurons have more short intervals than Poisson neurons would."""
    intervals = []
    for neuron in np.argsort(counts)[-5:]:
        own = spikes.columns == neuron
        seconds = spikes.times[own].astype(np.float64) / ticks
        offsets = 0 if spikes.trials is None else spikes.trials[own] * 1e5  # keeps trials apart
        intervals.append(np.diff(np.unique(seconds + offsets)))
    pooled = np.concatenate(intervals)
    pooled = pooled[pooled < 5e4]
    return bool(pooled.size and np.mean(pooled < BURST) > 0.01 + 2 * BURST / pooled.mean())


def _signs(spikes: Spikes, options: Options, ticks: float) -> Doubts:
    """Warn of negative times, which are expected only within trials or a stated span."""
    chosen = (options.start, options.intervals, options.trials, options.events)
    stated = (spikes.trials, spikes.spans, spikes.intervals)
    if spikes.times.min() >= 0:
        return
    negative = spikes.times[spikes.times < 0]
    bits = min(32, 8 * negative.dtype.itemsize)
    if -(2 ** (bits - 1)) <= int(negative.min()) < -(2 ** (bits - 2)):
        yield ResultWarning(
            f"{len(negative):,} spike times are so far negative that they must have overflowed "
            f"{bits} bits. Export them as int64."
        )
    elif all(value is None for value in (*chosen, *stated)):
        yield ResultWarning(
            f"{len(negative):,} spike times are negative, down to {negative.min() / ticks:g} s. "
            "They may be placeholders, or count from the event of a trial. Give start to say "
            "where the recording begins.",
            "start",
        )


def _silence(spikes: Spikes, options: Options, ticks: float) -> Doubts:
    """Warn if the whole population is silent for most of the recording."""
    chosen = (options.start, options.stop, options.intervals, options.trials, options.events)
    is_stated = any(v is not None for v in (*chosen, spikes.trials, spikes.intervals))
    if is_stated or len(spikes.times) < ENOUGH:
        return
    some = np.r_[spikes.times.min(), _some(spikes.times), spikes.times.max()]
    seconds = np.sort(some.astype(np.float64)) / ticks
    at = int(np.argmax(np.diff(seconds)))
    if seconds[at + 1] - seconds[at] > max(10, np.ptp(seconds) / 2):
        yield ResultWarning(
            f"No unit fires from {seconds[at]:g} to {seconds[at + 1]:g} s, which is most of the "
            "recording. The times on one side may be placeholders, ids or another session. Keep "
            "the time that was recorded with start, stop or intervals.",
            "start",
            "stop",
            "intervals",
        )


def _restarts(spikes: Spikes, options: Options, ticks: float) -> Doubts:
    """Warn if the times rise, fall far back and rise again, as superimposed trials do."""
    if spikes.trials is not None:
        return
    counts = np.bincount(_some(spikes.columns))
    falls = 0
    for neuron in np.argsort(counts)[-3:]:
        times = spikes.times[spikes.columns == neuron].astype(np.float64)
        if len(times) > 1:
            steps = np.diff(times)
            is_ordered = np.sum(steps < 0) < len(steps) / 2 - 3 * np.sqrt(len(steps) / 12)
            falls = int(np.count_nonzero(steps < -np.ptp(times) / 4))
            if not (is_ordered and falls):
                return
    if falls:
        yield ResultWarning(
            f"Each unit's spike times restart, in {falls + 1:,} stretches, as if they counted from "
            "the start of each trial or segment, or had wrapped around. They were laid over each "
            "other. Put them on one clock, or list each spike's trial; if they are merely out of "
            "order, sort them."
        )


def _listed_trials(spikes: Spikes, options: Options, ticks: float) -> Doubts:
    """Warn if the file's trials miss the spikes. Requested trials are checked during binning."""
    if spikes.listed_trials is None or options.trials is not None or options.events is not None:
        return
    starts, stops = spikes.listed_trials.T
    first, last = float(spikes.times.min()), float(spikes.times.max())
    outside = np.count_nonzero((stops < first) | (starts > last))
    if 2 * outside > len(starts) and ticks == 1:
        yield ResultWarning(
            f"The spikes run from {first:g} to {last:g} s, and {outside} of the file's "
            f"{len(starts)} trials lie outside that. Check that both are on one clock."
        )


def _matrix(binned: Binned, raster: Raster, options: Options) -> Doubts:
    n_bins, n_neurons = raster.patterns.shape
    if options.units is not None or n_bins < 20 or n_neurons < 3:
        return
    active = raster.patterns.numpy()[: max(200, SAMPLE // n_neurons)].astype(bool)
    rates = active.mean(axis=0)
    variance = rates * (1 - rates)
    changes = (active[1:] != active[:-1]).mean(axis=0)
    persistence = np.where(variance > 0.02, 1 - changes / (2 * variance + 1e-12), 0)
    is_odd = (rates > 0.7) & (rates > 4 * np.quantile(rates, 0.6))
    if np.median(persistence[variance > 0.02] if (variance > 0.02).sum() > 2 else 0) < 0.3:
        is_odd |= (persistence > 0.8) & (options.threshold is None)
    is_odd |= _are_odd_names(list(map(str, raster.unit_ids)))
    if 0 < is_odd.sum() <= n_neurons / 2:
        odd = [unit for unit, flag in zip(raster.unit_ids, is_odd, strict=True) if flag]
        yield ResultWarning(
            f"The columns {abridge(odd)} look like behaviour or a stimulus and not like neurons, "
            "by their names or by how long they stay above 0. List the neurons in units, or name "
            "those columns in covariates.",
            "units",
            "covariates",
        )

    is_guessed = any("neuron_axis" in other.options for other in binned.alternatives)
    if is_guessed and raster.trials is None and n_neurons >= 100 and active.any():
        across_neurons, across_bins = (_excess(active.sum(axis=axis)) for axis in (0, 1))
        if across_bins > max(4 * across_neurons, 0.1) and across_neurons < 0.1:
            yield ResultWarning(
                f"The shorter side was taken for {n_neurons:,} neurons, but they fire alike while "
                "the bins differ as neurons do. Give neuron_axis to say which side holds them.",
                "neuron_axis",
            )


def _are_odd_names(names: list[str]) -> list[bool]:
    """Which names suggest behaviour, or lack a number while most have one (`n1`, `n2`, …)."""
    is_numbered = [bool(re.search(r"\d", name)) for name in names]
    is_usual = sum(is_numbered) >= 0.7 * len(names)
    return [
        (is_usual and not numbered) or any(map(_BEHAVIOUR.match, words(name)))
        for name, numbered in zip(names, is_numbered, strict=True)
    ]


def _excess(counts: np.ndarray) -> float:
    """The variance of counts beyond Poisson's, relative to their mean squared."""
    return float((counts.var() - counts.mean()) / counts.mean() ** 2)
