"""From a recording's clock to seconds, and from seconds to bins."""

import numpy as np

from rp_torch.checks import warn
from rp_torch.data.errors import ReadError
from rp_torch.data.options import Options
from rp_torch.data.recording import Spikes, is_whole

LONGEST_RECORDING = 86_400  # seconds; a longer span is more likely in another unit
CLOCK_ADVICE = (
    "Give sample_rate if they are samples or frames, time_unit='ms' if they are milliseconds, "
    "or time_unit='s' if they are seconds after all."
)


def bin_of(
    times: np.ndarray, origin: float | np.ndarray, bin_size: float, ticks_per_second: float = 1.0
) -> np.ndarray:
    """The number k of the bin [origin + k·bin_size, origin + (k + 1)·bin_size) of each time.

    In floating point 0.06 / 0.02 falls just short of 3, so a time within rounding error below an
    edge counts as on it. That error grows with the time itself, and with a coarser dtype.
    The result is whole but float64, so that absurd times cannot overflow.
    """
    seconds = times.astype(np.float64) / ticks_per_second
    slack = 4 * np.finfo(np.float64).eps * (np.abs(seconds) + np.abs(origin)) + 1e-9 * bin_size
    if times.dtype.kind == "f" and times.dtype.itemsize < 8:
        slack += np.spacing(np.abs(times)).astype(np.float64) / (2 * ticks_per_second)
    return np.floor((seconds - origin + slack) / bin_size)


def span_of(spikes: Spikes) -> float:
    """The time from the first spike to the last, in the recording's own unit."""
    return float(spikes.times.max()) - float(spikes.times.min())


def ticks_per_second(spikes: Spikes, options: Options, *, strict: bool) -> float:
    """What to divide the times by to get seconds. If no unit is stated, it is 1 or an error.

    Times that are all whole numbers are an error, and with `strict` so is an implausibly low rate.
    Without it, `check_reading` only warns of a low rate, since the neurons may really be sparse.
    """
    if stated := options.ticks_per_second or spikes.ticks_per_second:
        return stated
    times = spikes.times
    last, span = float(times.max()), span_of(spikes)
    enough = len(times) >= 20 or (last >= 1000 and (strict or times.dtype.kind in "iu"))
    if enough and options.bin_size < 1 and is_whole(times):
        raise ReadError(
            f"The spike times are all whole numbers, up to {last:,.0f}, so they look like samples "
            f"or milliseconds, not seconds. {CLOCK_ADVICE}",
            "sample_rate",
            "time_unit",
        )
    is_slow = span > LONGEST_RECORDING or (span > 200 and _is_too_slow(spikes))
    if strict and is_slow and len(times) >= 50 and options.bin_size < 1:
        rate = len(times) / span / spikes.n_neurons / max(1, spikes.n_trials)
        raise ReadError(
            f"Read as seconds, the spike times span {span:,.0f} s at {rate:.2g} Hz a neuron, so "
            f"they look like milliseconds, samples or frames. {CLOCK_ADVICE}",
            "sample_rate",
            "time_unit",
        )
    return 1.0


def unwrap(spikes: Spikes) -> None:
    """Undo the overflow of sample numbers that are listed in order of time."""
    times = spikes.times
    if times.dtype.kind not in "iu" or times.dtype.itemsize > 4 or spikes.trials is not None:
        return
    period = 1 << 8 * times.dtype.itemsize
    if int(times.max()) - int(times.min()) < 0.99 * period:
        return
    steps = np.diff(times.astype(np.int64))
    falls = np.flatnonzero(steps < 0)
    if not falls.size or (steps[falls] > period // 100 - period).any():
        return
    if np.isin(spikes.columns[: falls[0] + 1], spikes.columns[falls[0] + 1 :]).any():
        warn(f"The spike times overflowed {times.dtype}, and were unwrapped. Export them as int64.")
        spikes.times = np.unwrap(times.astype(np.int64), period=period)


def _is_too_slow(spikes: Spikes) -> bool:
    """Whether even the most active neuron lacks short intervals, as if ms were read as seconds."""
    counts = np.bincount(spikes.columns)
    busiest = np.sort(spikes.times[spikes.columns == counts.argmax()].astype(np.float64))
    intervals = np.diff(busiest)
    intervals = intervals[intervals > 0]
    if spikes.trials is not None:  # trials lie on top of each other
        intervals = intervals * spikes.n_trials
    return len(intervals) >= 8 and bool(np.quantile(intervals, 0.1) > 0.8)
