"""A picture of a recording as it was read, in which a misreading shows at once."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from rp_torch.data import Raster
from rp_torch.report.style import PALETTE, literal

__all__ = ["plot_recording"]

COLUMNS, ROWS = 700, 180  # of an image, about as many as it has pixels
MOST_COVARIATES, MOST_CURVES = 8, 3  # that are drawn, and columns of each
CLOSE_UP = 250  # bins
MOST_VALUES = 12_000_000  # of a larger raster, only some bins of each column are counted


def plot_recording(raster: Raster, test: Raster | None = None) -> Figure:
    """Draw the whole raster above its covariates, its first bins, the rates, and the trials.

    Args:
        raster: the recording, or its training part.
        test: the part that was held out, which is put back in its place and marked.

    Returns:
        A figure of 11 × 5.4 inches, and an inch more for each of up to eight covariates. Without
        trials, its last panel is the rate over time.
    """
    recording = _Joined([raster] if test is None else [raster, test])
    shared = [name for name in raster.covariates if test is None or name in test.covariates]
    names = shared[:MOST_COVARIATES]
    figure = Figure(figsize=(11, 5.4 + len(names)), dpi=110, layout="constrained")
    panels = figure.subplot_mosaic(
        ";".join(["WWWR", *(f"{k}{k}{k}." for k in range(len(names))), "CCTT"]),
        width_ratios=[1, 1.2, 1.1, 0.9],
        height_ratios=[1, *[0.36] * len(names), 1],
    )
    for axes in panels.values():
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9)
    edges = np.unique(np.linspace(0, len(recording), COLUMNS + 1).round().astype(int))
    activity = recording.mean(np.arange(len(recording)), edges)
    _draw_whole(panels["W"], recording, activity, edges)
    above = panels["W"]
    for k, name in enumerate(names):
        above.set_xlabel("")
        above.tick_params(labelbottom=False)
        _draw_covariate(above := panels[str(k)], recording, name, edges)
    _draw_rates(panels["R"], recording)
    _draw_close_up(panels["C"], recording)
    if recording.trials is None:
        _draw_rate_over_time(panels["T"], recording, activity, edges)
    else:
        _draw_trials(panels["T"], recording, recording.trials)
    return figure


class _Joined:
    """The parts of a recording in their order, without a copy of their patterns."""

    def __init__(self, parts: list[Raster]) -> None:
        self.parts, self.first = parts, parts[0]
        positions = np.concatenate([part.positions for part in parts])
        self.order = np.argsort(positions, kind="stable")
        if not np.diff(positions[self.order]).all():  # separate recordings
            self.order = np.arange(len(positions))
        self.is_test = self.order >= len(self.first)
        self.times, self.trials, self.labels = map(self._column, ("times", "trials", "labels"))
        self.scale = 1 / (self.first.bin_size or 1)
        self.rate_label = "rate (Hz)" if self.first.bin_size else "spikes per bin"

    def __len__(self) -> int:
        return len(self.order)

    def _column(self, name: str) -> np.ndarray | None:
        columns = [getattr(part, name) for part in self.parts]
        return None if any(c is None for c in columns) else np.concatenate(columns)[self.order]

    def covariate(self, name: str) -> np.ndarray:
        """Its first columns, `[patterns, columns]`."""
        parts = [part.covariates[name].reshape(len(part), -1) for part in self.parts]
        return np.concatenate([part[:, :MOST_CURVES] for part in parts])[self.order]

    def counts(self, rows: np.ndarray) -> np.ndarray:
        rows = self.order[rows]
        result = np.empty((len(rows), self.first.n_neurons), np.float32)
        for part in self.parts:
            own = (rows >= 0) & (rows < len(part))
            result[own] = part.counts.numpy()[rows[own]]
            rows = rows - len(part)
        return result

    def mean(self, rows: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """`[stretches, neurons]`: the mean counts of the `rows` between each two `edges`."""
        step = math.ceil(len(rows) * self.first.n_neurons / MOST_VALUES)
        stretches = np.split(rows, edges[1:-1])
        return np.array([self.counts(s[::step]).mean(axis=0) for s in stretches])

    def label_bins(self, axes: Axes, count: int) -> None:
        """In seconds where the bins are on one clock and in order, and otherwise by number."""
        axes.set_xlim(0, count)
        times = self.times
        if times is None or count < 2 or not (np.diff(times[:count]) > 0).all():
            axes.set_xlabel("bin" if self.trials is None else "bin, trial after trial")
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
            axes.xaxis.set_major_formatter("{x:,.0f}")
            return
        times = np.r_[times[:count], times[count - 1] + (self.first.bin_size or 0)]
        has_gaps = np.diff(times).max() > 1.5 * np.median(np.diff(times))
        marks = np.asarray(MaxNLocator(6).tick_values(times[0], times[-1]))
        marks = marks[(marks >= times[0]) & (marks <= times[-1])]
        places = np.interp(marks, times, np.arange(count + 1))
        if has_gaps:  # round times may all lie in one
            places = np.linspace(0, count, 5).round()
            marks = times[places.astype(int)]
        axes.set_xticks(places, [f"{mark:,.6g}" for mark in marks])
        axes.set_xlabel("time (s), without its gaps" if has_gaps else "time (s)")


def _draw_image(axes: Axes, values: np.ndarray, width: int, top: float | None = None) -> None:
    """`values` `[rows, columns]` in grey, with neighbouring rows merged if there are many."""
    height = len(values)
    starts = np.unique(np.linspace(0, height, ROWS, endpoint=False).astype(int))
    merged = np.add.reduceat(values, starts, dtype=np.float32)
    merged /= np.diff(starts, append=height)[:, None]
    axes.imshow(
        merged,
        cmap="Greys",
        vmin=0,
        vmax=top or np.nanquantile(merged, 0.99) or np.nanmax(merged) or 1,
        aspect="auto",
        interpolation="nearest",
        extent=(0, width, height - 0.5, -0.5),
    )
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))


def _label_neurons(axes: Axes, raster: Raster) -> None:
    def name(row: float, _: int) -> str:
        return literal(raster.unit_ids[int(row)], 12) if 0 <= row < raster.n_neurons else ""

    axes.yaxis.set_major_formatter(FuncFormatter(name))
    axes.set_ylabel("unit" if raster.has_unit_names else "neuron")


def _title(axes: Axes, text: str) -> None:
    axes.set_title(text, fontsize=10, loc="left")


def _draw_whole(axes: Axes, recording: _Joined, activity: np.ndarray, edges: np.ndarray) -> None:
    raster = recording.first
    _draw_image(axes, activity.T, len(recording))
    _label_neurons(axes, raster)
    recording.label_bins(axes, len(recording))
    width = f" of {raster.bin_size * 1e3:g} ms" if raster.bin_size else ""
    neurons = f"{raster.n_neurons:,} neuron{'s' * (raster.n_neurons > 1)}"
    title = f"{neurons} in {len(recording):,} bins{width}"
    if recording.is_test.any():
        share = np.add.reduceat(recording.is_test, edges[:-1], dtype=int) / np.diff(edges)
        strip = axes.inset_axes((0, 1, 1, 0.025))
        strip.stairs(share, edges, fill=True, color=PALETTE["orange"])
        strip.set(xlim=(0, len(recording)), ylim=(0, 1))
        strip.set_axis_off()
        title += "; those below orange are held out"
    _title(axes, title)


def _draw_covariate(axes: Axes, recording: _Joined, name: str, edges: np.ndarray) -> None:
    """The lowest and highest value between each two `edges`, so that no stray one is hidden."""
    values = recording.covariate(name)
    if values.dtype.kind not in "iuf":
        categories, codes = np.unique(values, return_inverse=True)
        values = codes.reshape(values.shape)
        shown = range(0, len(categories), math.ceil(len(categories) / 5))
        axes.set_yticks(shown, [literal(categories[k], 12) for k in shown])
    for column, colour in zip(values.T, PALETTE.values(), strict=False):
        ends = np.column_stack([f.reduceat(column, edges[:-1]) for f in (np.minimum, np.maximum)])
        middles = np.repeat(edges[:-1] + np.diff(edges) / 2, 2)
        axes.plot(middles, ends.ravel(), color=colour, linewidth=0.8)
    width = recording.first.covariates[name][0].size
    some = f"\n{MOST_CURVES} of {width:,}" * (width > MOST_CURVES)
    axes.set_ylabel(literal(name, 12) + some)
    recording.label_bins(axes, len(recording))


def _draw_rates(axes: Axes, recording: _Joined) -> None:
    counts = [part.counts.numpy().sum(axis=0, dtype=np.int64) for part in recording.parts]
    rates = np.sum(counts, axis=0) / len(recording)
    rows = np.flatnonzero(rates)
    size = 5 if len(rates) <= 100 else 2
    axes.plot(rates[rows] * recording.scale, rows, ".", color=PALETTE["blue"], markersize=size)
    axes.set(xlim=(0, None), ylim=(len(rates) - 0.5, -0.5), yticks=[], xlabel=recording.rate_label)
    silent = len(rates) - len(rows)
    _title(axes, "Rates" + f"; {silent:,} silent" * (silent > 0))


def _draw_close_up(axes: Axes, recording: _Joined) -> None:
    count = min(CLOSE_UP, len(recording))
    patterns = recording.counts(np.arange(count))[:, :ROWS] > 0
    _draw_image(axes, patterns.T, count, top=1)
    _label_neurons(axes, recording.first)
    recording.label_bins(axes, count)
    some = f" of {ROWS} neurons" * (recording.first.n_neurons > ROWS)
    _title(axes, f"The first {count} bins{some}")
    if recording.trials is not None:
        starts = np.flatnonzero(recording.trials[1:count] != recording.trials[: count - 1]) + 1
        for start in starts.tolist() if len(starts) <= 25 else ():
            axes.axvline(start, color=PALETTE["sky"], linewidth=0.8)


def _draw_rate_over_time(
    axes: Axes, recording: _Joined, activity: np.ndarray, edges: np.ndarray
) -> None:
    axes.stairs(
        activity.mean(axis=1) * recording.scale, edges, color=PALETTE["blue"], baseline=None
    )
    axes.set(ylim=(0, None), ylabel=recording.rate_label)
    recording.label_bins(axes, len(recording))
    _title(axes, "The mean neuron over time; there are no trials")


def _draw_trials(axes: Axes, recording: _Joined, trials: np.ndarray) -> None:
    """The spikes of all neurons, by trial and time in the trial."""
    _, first, trial, lengths = np.unique(
        trials, return_index=True, return_inverse=True, return_counts=True
    )
    labels = None if recording.labels is None else recording.labels[first]
    rank = np.argsort(np.lexsort((first,) if labels is None else (first, labels)))
    by_trial = np.argsort(trial, kind="stable")
    depth = np.empty_like(trial)
    depth[by_trial] = np.arange(len(trial)) - np.repeat(np.cumsum(lengths) - lengths, lengths)

    shape = min(len(first), ROWS), min(lengths.max(), COLUMNS // 2)
    pixel = (rank[trial] * shape[0] // len(first)) * shape[1] + depth * shape[1] // lengths.max()
    step = math.ceil(len(trial) * recording.first.n_neurons / (4 * MOST_VALUES))
    counts = [
        part.counts.numpy()[:, ::step].sum(axis=1, dtype=np.int32) for part in recording.parts
    ]
    totals = np.bincount(pixel, np.concatenate(counts)[recording.order], math.prod(shape))
    with np.errstate(invalid="ignore"):  # past the end of a short trial
        image = (totals / np.bincount(pixel, minlength=math.prod(shape))).reshape(shape)
    _draw_image(axes, image, 1)
    width = recording.first.bin_size
    axes.images[0].set_extent((0, lengths.max() * (width or 1), len(first) - 0.5, -0.5))
    axes.set(
        xlabel="time from the trial's start (s)" if width else "bin in the trial", ylabel="trial"
    )
    axes.set_facecolor("#DDEBF5")
    names, sizes = np.unique([] if labels is None else labels, return_counts=True)
    if 1 < len(names) <= 12:
        axes.set_yticks(np.cumsum(sizes) - (sizes + 1) / 2, [literal(name, 12) for name in names])
        for end in np.cumsum(sizes)[:-1]:
            axes.axhline(end - 0.5, color=PALETTE["sky"], linewidth=0.8)
    _title(
        axes, f"All neurons' activity in {len(first):,} trials" + ", by label" * (len(names) > 1)
    )
