"""Figures of how the neurons depend on one another, from the results of `rp.analysis`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.ticker import FuncFormatter, MaxNLocator

from rp_torch.analysis import Couplings
from rp_torch.contract import Estimate
from rp_torch.report.style import PALETTE, colour_of, label_of, literal

if TYPE_CHECKING:
    import pandas as pd

_NAMED = 3  # neurons that a figure points out


def plot_couplings(axes: Axes, couplings: Couplings, *, rate: float = 0.05) -> None:
    """All couplings below the diagonal, and above it those that pass at this false-discovery rate.

    Red means firing together.
    """
    values = couplings.couplings
    shown = np.tri(len(values), k=-1, dtype=bool) | (couplings.q_values <= rate)
    reach = np.quantile(np.abs(values[values != 0]), 0.99) if values.any() else 1.0
    image = axes.imshow(np.where(shown, values, np.nan), cmap="RdBu_r", vmin=-reach, vmax=reach)
    axes.axline((0, 0), (1, 1), color="#777777", linewidth=0.5)
    _colour_bar(axes, image, f"coupling (nats, {'±1' if couplings.spins else '0/1'})")
    _name_units(axes.xaxis, couplings.unit_ids)
    _name_units(axes.yaxis, couplings.unit_ids)
    axes.set(xlabel=f"all pairs below, q ≤ {rate:g} above", ylabel="unit")


def plot_attribution(
    axes: Axes,
    attribution: np.ndarray,
    unit_ids: Sequence[int | str] | None = None,
    *,
    around: int | None = None,
    width: int = 50,
    first: int = 0,
) -> None:
    """Each neuron's surprise in `width` bins around one, by default the most surprising.

    `first` is the number of the attribution's first bin, if it covers a part of a recording.
    """
    around = int(attribution.sum(1).argmax()) if around is None else around - first
    start = max(min(around - width // 2, len(attribution) - width), 0)
    shown = attribution[start : start + width].T
    extent = start - around - 0.5, start - around + shown.shape[1] - 0.5, len(shown) - 0.5, -0.5
    image = axes.imshow(shown, cmap="Greys", vmin=0, aspect="auto", extent=extent)
    _colour_bar(axes, image, "surprise given the others (nats)")
    _name_units(axes.yaxis, range(len(shown)) if unit_ids is None else unit_ids)
    axes.set(xlabel=f"bins from bin {first + around:,}", ylabel="unit")


def plot_surprise_by_neuron(axes: Axes, table: "pd.DataFrame", *, rate: float = 0.05) -> None:
    """Each neuron's excess surprise with its 95% interval, in colour where q is at most `rate`."""
    excess, stderr = table["excess"].to_numpy(), table["stderr"].to_numpy()
    found = table["q_value"].to_numpy() <= rate
    for chosen, colour in (~found, "#888888"), (found, PALETTE["vermilion"]):
        at = np.flatnonzero(chosen)
        axes.errorbar(at, excess[at], 1.96 * stderr[at], fmt=".", color=colour, linewidth=0.6)
    for k in np.flatnonzero(found)[np.argsort(-excess[found])][:_NAMED]:
        name = literal(table["unit"].iloc[k], 12)
        axes.annotate(name, (k, excess[k]), (4, 0), textcoords="offset points", fontsize=8)
    axes.axhline(0, color="black", linewidth=0.6)
    _name_units(axes.xaxis, list(table["unit"]))
    axes.set(xlabel="unit", ylabel="excess surprise (nats per bin)")


def plot_information(axes: Axes, shares: Mapping[str, Estimate]) -> None:
    """The share of the multi-information that each named model captures, with its 95% interval."""
    values, errors = np.array(list(shares.values())).T
    colours, at = [colour_of(name) for name in shares], np.arange(len(shares))
    axes.bar(at, values, 0.6, yerr=1.96 * errors, color=colours, capsize=3)
    axes.axhline(1, color="black", linewidth=0.6, linestyle="--")
    axes.set_xticks(at, [literal(label_of(name), 14) for name in shares])
    axes.set(xlim=(-0.8, len(shares) - 0.2), ylabel="share of the multi-information")


def plot_heat_capacity(axes: Axes, table: "pd.DataFrame", *, label: str | None = None) -> None:
    """The heat capacity against temperature, in its 95% band. Call it again to add a model."""
    columns = table.sort_values("temperature")[["temperature", "heat_capacity", "stderr"]]
    temperature, value, stderr = columns.to_numpy().T
    (line,) = axes.plot(temperature, value, ".-", markersize=3, label=label and literal(label))
    low, high = value - 1.96 * stderr, value + 1.96 * stderr
    axes.fill_between(temperature, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    axes.axvline(1, color="black", linewidth=0.6, linestyle="--")
    axes.set(xlabel="temperature (1 is the model)", ylabel="heat capacity")
    if label:
        axes.legend(frameon=False, fontsize=8)


def _colour_bar(axes: Axes, image: ScalarMappable, label: str) -> None:
    bar = axes.figure.colorbar(image, ax=axes, fraction=0.05, pad=0.03)
    bar.set_label(label, fontsize=9)
    bar.ax.tick_params(labelsize=8)


def _name_units(axis: Axis, names: Sequence[int | str]) -> None:
    def name(position: float, _: int) -> str:
        return literal(names[int(position)], 8) if position in range(len(names)) else ""

    axis.set_major_locator(MaxNLocator(5, integer=True))
    axis.set_major_formatter(FuncFormatter(name))
