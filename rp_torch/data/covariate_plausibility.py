"""Warnings that a covariate may not mean what it is taken for. Nothing here changes it."""

from collections.abc import Iterator

import numpy as np

from rp_torch.errors import ResultWarning

Doubts = Iterator[ResultWarning]
MOST_COLUMNS = 16  # that are looked at
FEW_LEVELS = 20  # distinct values; with fewer, a covariate may well jump between them
CLOCK_OPTIONS = ("covariate_time_unit", "frame_rate", "covariate_offset")
CLOCK_ADVICE = (
    "Its times may be in another unit (milliseconds, samples, frames or minutes), or count from "
    "another origin. Give them in seconds on the spikes' clock, or load them with "
    "covariate_time_unit, frame_rate or covariate_offset."
)


def describe_spans(name: str, times: np.ndarray, low: float, high: float) -> str:
    return (
        f"The covariate {name!r} runs from {times[0]:g} to {times[-1]:g} s, and the recording "
        f"from {low:g} to {high:g} s"
    )


def doubt_clock(
    name: str, times: np.ndarray, recorded: tuple[float, float], stated: frozenset[str]
) -> Doubts:
    """Doubt sorted times whose span overlaps the `recorded` one as if by chance.

    `stated` holds those of `CLOCK_OPTIONS` that the user gave.
    """
    (low, high), intervals = recorded, np.diff(times)
    if len(intervals) < 2 or high <= low:
        return
    ratio, usual = np.ptp(times) / (high - low), np.median(intervals)
    # Most finer units put the samples at least 1 apart, which a longer session does not.
    is_scaled = not 0.1 <= ratio <= 200 or (ratio > 4 and usual >= 1 - 1e-6)
    is_scaled |= "frame_rate" in stated and not 0.8 < ratio < 1.2
    early, late = times[0] - low, times[-1] - high
    is_shifted = early * late > 0 and min(abs(early), abs(late)) > max(
        0.02 * (high - low), 2 * usual, 1
    )
    if (is_scaled and "covariate_time_unit" not in stated) or (
        is_shifted and "covariate_offset" not in stated
    ):
        spans = describe_spans(name, times, low, high)
        yield ResultWarning(f"{spans}. {CLOCK_ADVICE}", *CLOCK_OPTIONS)


def doubt_placeholders(name: str, values: np.ndarray) -> Doubts:
    """Doubt a value that valid samples `[samples, ...]` both jump to and jump back from."""
    for column in _columns(values):
        levels, counts = np.unique(column, return_counts=True)
        if len(levels) < 3:
            continue
        changes = np.diff(column)
        for level in dict.fromkeys([levels[0], levels[-1], 0.0, levels[counts.argmax()]]):
            is_it = column == level
            edges, count = np.diff(is_it.astype(np.int8)), np.count_nonzero(is_it)
            jumps = [np.abs(changes[edges == way]) for way in (1, -1) if way in edges]
            limit = 10 * np.ptp(levels[levels != level])
            if count > 2 and len(levels) > FEW_LEVELS:
                usual = np.abs(changes[(edges == 0) & (changes != 0)])
                limit = 4 * np.quantile(usual, 0.9) if len(usual) > FEW_LEVELS else limit
            if jumps and min(map(np.median, jumps)) > limit:
                yield ResultWarning(
                    f"The covariate {name!r} jumps to exactly {level:g} in {count:,} of "
                    f"{len(column):,} samples, which looks like a placeholder for lost frames. "
                    f"Give missing={level:.17g} if it is, or missing=[] if it is a measurement.",
                    "missing",
                )
                return


def doubt_interpolation(name: str, times: np.ndarray, values: np.ndarray, width: float) -> Doubts:
    """Doubt that samples further apart than bins of this `width` lie on a continuous path.

    They do not if they keep to a few levels, if each is unrelated to the one before, or if they
    come seldom and are irregular or few, as the entries of a log are.
    """
    intervals = np.diff(times)
    if len(intervals) < 2 or intervals.mean() <= 1.01 * width:
        return
    short, usual, long = np.quantile(intervals, [0.1, 0.5, 0.9])

    def is_stepped(column: np.ndarray) -> bool:
        has_levels = len(np.unique(column)) <= min(FEW_LEVELS, len(column) / 2)
        spread = np.abs(column - np.median(column)).mean()  # unrelated samples differ by 1.4 of it
        changes = np.abs(np.diff(column))
        return has_levels or bool(changes.mean() > 0.9 * spread and np.median(changes) > spread / 3)

    varying = [column for column in _columns(values) if np.ptp(column)]
    is_log = usual > 10 * width and (long > 2.5 * short or len(times) <= FEW_LEVELS)
    if values.dtype.kind in "bU" or (varying and (is_log or all(map(is_stepped, varying)))):
        yield ResultWarning(
            f"The covariate {name!r} looks like steps, as of a stimulus that is logged when it "
            "changes. Taken for samples of a smooth signal, it gets gaps or values that never "
            "occurred. Give interpolation='step' to hold each value until the next, or 'linear' "
            "to confirm that it is smooth.",
            "interpolation",
        )


def _columns(values: np.ndarray) -> np.ndarray:
    """The first columns of numbers, `float64 [columns, samples]`; none of names or images."""
    if values.dtype.kind not in "iuf" or values.ndim > 2 or not len(values):
        return np.empty((0, 0))
    return values.reshape(len(values), -1).T[:MOST_COLUMNS].astype(np.float64)
