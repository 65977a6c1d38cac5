"""Figures of a conditional model: explained bits, tuning, history filters and decoding."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from rp_torch.checks import check_positive
from rp_torch.data import Raster
from rp_torch.decoding import Decoding
from rp_torch.decoding.evidence import curves_of
from rp_torch.decoding.grid import Categories, Grid, Lattice
from rp_torch.decoding.posterior import calibration_of
from rp_torch.decoding.result import describe_method, grid_of
from rp_torch.models import Conditional, Estimate
from rp_torch.models.drives import History
from rp_torch.models.parts import observation_of
from rp_torch.report.style import PALETTE, activity_unit, literal, make_figure
from rp_torch.report.verdict import with_error

PARTS = {
    "rates": "rates",
    "covariates": "covariates",
    "past": "the past",
    "dispersion": "dispersion of the counts",
    "interactions": "interactions within the bin",
}
_COLOURS = dict(
    zip(PARTS, ("#888888", *map(PALETTE.get, ("green", "orange", "purple", "blue"))), strict=True)
)
_WIDTH = 10.5  # inches
_NEURONS, _COLUMNS = 18, 6  # whose tuning is shown
_RARE = 0.05  # a value is not shown if it was visited less than this share of the usual time
_BINS = 3000  # of the stretch that is drawn beside the truth
_CROSSINGS = 16  # of the whole range by the truth, that a figure has room for
_SCORES = {"r2": "R² {:.2f}", "accuracy": "{:.0%} right", "median_error": "median error {:.3g}"}
_LINES: dict[str, dict[str, Any]] = {
    "decoded": {"color": PALETTE["blue"], "linewidth": 1.0, "zorder": 4},
    "true": {"color": PALETTE["vermilion"], "zorder": 3},
    "wiener": {"color": "#777777", "linewidth": 0.6},
    "chance": {"color": "black", "linewidth": 0.6, "linestyle": "--"},
}


def plot_explained(bits: Mapping[str, Estimate]) -> Figure:
    """The result of `rp.evaluation.explained_bits`, as bars that each start where the last ends."""
    names = [name for name in PARTS if name in bits]
    ends = dict(zip(names, np.cumsum([bits[name].value for name in names]), strict=True))
    starts = {name: ends[name] - bits[name].value for name in names}
    bars = [(PARTS[name], starts[name], bits[name], _COLOURS[name]) for name in names]
    if control := bits.get("interactions_shuffled"):
        start, colour = starts["interactions"], _COLOURS["interactions"]
        bars.append(("the same, with trials shuffled", start, control, colour))
    if beyond := bits.get("covariates_beyond_past"):
        start, colour = ends["past"] - beyond.value, _COLOURS["covariates"]
        bars.append(("covariates, after the past", start, beyond, colour))

    figure, (axes,) = make_figure(panel_size=(_WIDTH, 0.8 + 0.5 * len(bars)))
    for row, (_, start, part, colour) in enumerate(bars):
        error = part.stderr if math.isfinite(part.stderr) else 0
        fill = colour if row < len(names) else "white"
        axes.barh(row, part.value, 0.62, start, xerr=error, color=fill, edgecolor=colour, capsize=3)
        end = max(start, start + part.value + error), row
        axes.annotate(with_error(part), end, (6, 0), textcoords="offset points", va="center")
    labels = [label for label, *_ in bars]
    axes.set_yticks(range(len(labels)), labels, fontsize=10)
    low, high = axes.dataLim.intervalx
    axes.set(xlim=(min(low, 0), high + 0.17 * (high - low) + 1e-9), ylim=(len(labels) - 0.5, -0.5))
    axes.set_xlabel("test bits per pattern, over one rate for all neurons")
    return figure


def plot_tuning(model: Conditional, covariate: str, train: Raster, test: Raster) -> Figure:
    """The rates of the most strongly tuned neurons, at the values that `train` has visited."""
    calibration, observation = calibration_of(model, covariate), observation_of(model)
    grid, patterns = calibration.grid, observation.of(test).numpy()
    cells, index = (_cells(grid, raster.covariates[covariate]) for raster in (train, test))
    visits = np.bincount(cells[cells >= 0], minlength=len(grid))
    if isinstance(grid, Lattice):  # a spline is a guess where the animal only passed by
        visits[visits < _RARE * np.median(visits[visits > 0])] = 0
    occupancy = visits / visits.sum()
    logits = curves_of(model, covariate, calibration.values, train.n_neurons)
    means = (observation.of(train).numpy().sum(0) + 0.5) / (len(train) + 1)
    for _ in range(20):  # the rest of the model becomes a constant that keeps the mean rate
        rates = observation.mean(torch.from_numpy(logits)).numpy()
        wanted, found = (
            observation.constant_logits(m, 1, 1e-12) for m in (means, occupancy @ rates)
        )
        logits += wanted - found
    information = occupancy @ (rates * np.log(rates.clip(min=1e-30) / means))
    shown = np.sort(np.argsort(-information)[:_NEURONS])

    scale, unit = activity_unit(test, observation.counts)
    columns = min(_COLUMNS, len(shown))
    rows = math.ceil(len(shown) / columns)
    figure, panels = make_figure(rows, columns, panel_size=(_WIDTH / columns, 1.2 + 0.5 / rows))
    is_map = isinstance(grid, Lattice) and len(grid.shape) > 1
    for axes, neuron in zip(panels, shown, strict=False):
        title, curve = f"unit {literal(test.unit_ids[neuron], 12)}", scale * rates[:, neuron]
        if isinstance(grid, Lattice) and is_map:
            weights = visits.reshape(*grid.shape[:2], -1)  # a third dimension is averaged out
            image = np.ma.divide((curve.reshape(weights.shape) * weights).sum(2), weights.sum(2)).T
            edges = grid.points[[0, -1], :2] + np.outer([-0.5, 0.5], grid.spacing[:2])
            axes.imshow(image, origin="lower", extent=tuple(edges.T.flat), aspect="auto", vmin=0)
            title += f", to {image.max():.3g}"
        else:
            _draw_curve(axes, grid, curve, visits > 0, index, scale * patterns[:, neuron])
        axes.set_title(title, fontsize=8, pad=2)
        axes.tick_params(labelsize=7)
    for axes in panels[len(shown) :]:
        axes.set_axis_off()
    name = literal(covariate)
    figure.supxlabel(
        f"{name} 1; colours go from 0 to each peak, in {unit}" if is_map else name, fontsize=10
    )
    figure.supylabel(f"{name} 2" if is_map else f"rate ({unit})", fontsize=10)
    return figure


def _cells(grid: Grid, values: np.ndarray) -> np.ndarray:
    """The grid's point for each bin's value, or −1 for a value beyond the grid."""
    rows = values.reshape(len(values), -1)
    index = grid.nearest(rows)
    if isinstance(grid, Lattice):
        index[(np.abs(grid.offsets(grid.points[index], rows)) > grid.spacing).any(1)] = -1
    return index


def _draw_curve(
    axes: Axes,
    grid: Grid,
    curve: np.ndarray,
    is_visited: np.ndarray,
    index: np.ndarray,
    seen: np.ndarray,
) -> None:
    places, is_known = _places(grid, 0), index >= 0
    width = 5 if isinstance(grid, Lattice) else 1
    groups = index[is_known] // width
    counts, sums, where = (
        np.bincount(groups, weights) for weights in (None, seen[is_known], places[index[is_known]])
    )
    full = counts >= 10
    is_few = len(grid) <= 12
    size = 4 if len(counts) < 50 else 1
    axes.plot(where[full] / counts[full], sums[full] / counts[full], "k.", markersize=size)
    # The line joins visited values that lie close, as whole pixels do, and breaks at wider gaps.
    points = np.flatnonzero(is_visited)
    gaps = np.flatnonzero(np.diff(points) > 1 + len(grid) // 50) + 1
    x, y = (np.insert(values[points], gaps, np.nan) for values in (places, curve))
    is_dotted = is_few or 2 * len(gaps) >= len(points)
    axes.plot(x, y, "_" if is_dotted else "-", color=PALETTE["green"], markersize=12, mew=2)
    axes.set_ylim(0, 1.1 * axes.dataLim.ymax)
    if isinstance(grid, Categories):
        axes.set_xticks(*_named_ticks(grid, 6 if is_few else 3, 6))
        axes.set_xlim(-0.5, len(grid) - 0.5)


def plot_filters(drive: History, raster: Raster, logit: str = "log-odds") -> Figure:
    """Each neuron's effect on itself over the lags, and its mean effect on each of the others."""
    n_panels = 1 + drive.coupled
    figure, panels = make_figure(1, n_panels, panel_size=(_WIDTH / n_panels, 3.2))
    own, across = drive.own.numpy(force=True), None
    if drive.coupling is not None:
        across = drive.coupling.numpy(force=True)
        own = own + np.diagonal(across, axis1=1, axis2=2)
    own = own * drive.scales[:, None]
    scale, unit = (1000 * raster.bin_size, "ms") if raster.bin_size else (1.0, "bins")
    edges, axes = scale * (np.r_[0, drive.edges] + 0.5), panels[0]
    for column in own.T[:: math.ceil(own.shape[1] / 100)]:
        axes.stairs(column, edges, baseline=None, color=PALETTE["orange"], alpha=0.45)
    axes.stairs(np.median(own, 1), edges, baseline=None, color="black", linewidth=2, label="median")
    axes.axhline(0, color="#888888", linewidth=0.8)
    axes.set(xscale="log", xlabel=f"lag ({unit})", ylabel=f"{logit}, from its own spike")
    ticks = scale * np.array(drive.edges[:: math.ceil(len(drive.edges) / 8)])
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.minorticks_off()
    axes.legend(frameon=False, fontsize=8)
    if across is not None:
        mean = np.tensordot(1 / drive.scales / drive.reach, across, 1)  # a width times its scale
        np.fill_diagonal(mean, 0)
        limit = np.quantile(np.abs(mean), 0.995) + 1e-9
        image = panels[1].imshow(mean, cmap="RdBu_r", vmin=-limit, vmax=limit)
        panels[1].set(xlabel="onto neuron", ylabel="from neuron")
        panels[1].locator_params(integer=True)
        figure.colorbar(image, ax=panels[1], label=f"{logit}, mean over the lags")
    return figure


def plot_decoding(
    decoding: Decoding,
    truth: ArrayLike | None = None,
    *,
    bins: slice = slice(_BINS),
    bin_size: float | None = None,
    name: str = "covariate",
) -> Figure:
    """Returns a figure of the posterior and the estimate over time, a row for each dimension.

    The Wiener filter and the chance level are drawn beside them, and the title says whether later
    bins were used.

    Args:
        decoding: the result of `rp.decode`.
        truth: the covariate in every bin, `[patterns, ...]`, if it is known. It is drawn too, a
            second panel sets all the estimates against it, and the legend scores each decoder.
        bins: the stretch that is drawn over time.
        bin_size: in seconds, for the time axis. By default it is that of the decoded raster.
        name: what the axes call the covariate. By default it is its name in the model.
    """
    grid, values = grid_of(decoding), None
    labels = {"decoded": "decoded", "wiener": "Wiener filter", "chance": "chance"}
    name = decoding.covariate if name == "covariate" else name
    bin_size = decoding.bin_size if bin_size is None else bin_size
    if truth is not None:
        scores = decoding.scores(truth)
        column = next(key for key in _SCORES if key in scores)
        labels = {k: f"{labels[k]}: {_SCORES[column].format(x)}" for k, x in scores[column].items()}
        values = np.asarray(truth).reshape(decoding.estimate.shape)
    width = 1.0 if bin_size is None else check_positive("bin_size", bin_size)
    time = width * np.arange(len(decoding.estimate))[bins]
    if not len(time):
        raise ValueError(f"Expected bins among the {len(decoding.estimate):,} decoded, got {bins}.")
    shape = grid.shape if isinstance(grid, Lattice) else (len(grid),)
    figure = Figure(figsize=(_WIDTH, 0.9 + 2.2 * len(shape)), dpi=110, layout="constrained")
    ratios = [1.0] if values is None else [3.4, 1.0]
    panels = figure.subplots(len(shape), len(ratios), squeeze=False, width_ratios=ratios)
    posterior = decoding.posterior[bins].reshape(len(time), *shape)
    for d, (axes, *beside) in enumerate(panels):
        places = _places(grid, d)
        half = (places[1] - places[0]) / 2 if len(places) > 1 else 0.5
        span = places[0] - half, places[-1] + half
        marginal = posterior.sum(tuple(1 + k for k in range(len(shape)) if k != d)).T
        shade = {"origin": "lower", "aspect": "auto", "cmap": "Blues", "interpolation": "nearest"}
        extent = time[0], time[-1] + width, *span
        axes.imshow(marginal, extent=extent, vmin=0, vmax=1.4 * marginal.max(), **shade)
        ours = _coordinates(grid, decoding.estimate, d)
        for key, estimate in ({"decoded": decoding.estimate} | decoding.baselines).items():
            line = _cut(_coordinates(grid, estimate[bins], d), span)
            axes.plot(time, line, label=labels[key], **_LINES[key])
        if values is not None:
            true = _coordinates(grid, values, d)
            axes.plot(time, _cut(true[bins], span), label="true", **_LINES["true"])
            known = np.isfinite(true)
            counts = np.histogram2d(ours[known], true[known], min(len(places), 60), [span, span])[0]
            darkest = np.quantile(counts[counts > 0], 0.98) if counts.any() else 1
            beside[0].imshow(
                counts, extent=(*span, *span), norm=PowerNorm(0.5, 0, darkest), **shade
            )
            beside[0].set(xlabel="true", ylabel="decoded")
        axes.set(ylabel=literal(name) + f" {d + 1}" * (len(shape) > 1), ylim=span)
        if isinstance(grid, Categories):
            for each in (axes, *beside):
                each.set_yticks(*_named_ticks(grid, 8, 12))
            for each in beside:
                each.set_xticks(*_named_ticks(grid, 4, 6))
    panels[0, 0].legend(frameon=False, fontsize=8, ncols=4, loc=(0, 1), columnspacing=1.2)
    figure.suptitle(f"Decoded {describe_method(decoding)}", fontsize=10)
    panels[-1, 0].set_xlabel("bins, end to end" if bin_size is None else "time, end to end (s)")
    return figure


def legible(truth: np.ndarray, grid: Grid) -> slice:
    """The first bins, as many as can be drawn before the truth's movements run together."""
    values = truth.reshape(len(truth), -1)[:_BINS]
    if isinstance(grid, Categories):
        moves = grid.errors(values[1:], values[:-1]) / 4
    else:
        moves = np.abs(grid.offsets(values[:-1], values[1:]) / grid.extent).max(1)
    return slice(max(1 + int(np.searchsorted(np.cumsum(moves), _CROSSINGS)), 100))


def _places(grid: Grid, dimension: int) -> np.ndarray:
    """Where the grid's points lie along an axis of a plot."""
    if isinstance(grid, Categories):
        return np.arange(len(grid), dtype=np.float64)
    return np.unique(grid.points[:, dimension])


def _coordinates(grid: Grid, values: np.ndarray, dimension: int) -> np.ndarray:
    if isinstance(grid, Categories):
        return np.where((index := grid.nearest(values)) < 0, np.nan, index)
    middle = grid.low + (grid.extent - grid.spacing * grid.wraps) / 2
    return (middle + grid.offsets(middle, values))[:, dimension]


def _cut(line: np.ndarray, span: tuple[float, float]) -> np.ndarray:
    """A line with a break where it wraps."""
    return np.where(np.abs(np.diff(line, prepend=line[0])) > 0.8 * np.ptp(span), np.nan, line)


def _named_ticks(grid: Categories, most: int, width: int) -> tuple[range, list[str]]:
    ticks = range(0, len(grid), math.ceil(len(grid) / most))
    return ticks, [literal(grid.points[k, 0], width) for k in ticks]
