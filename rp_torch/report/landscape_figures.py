"""The states of an energy landscape. Each function draws on the axes that it is given."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from rp_torch.analysis import Landscape
from rp_torch.report.style import PALETTE, draw_note, literal

_MOST_STATES = 12
_MOST_NAMED = 20  # units


def plot_landscape(axes: Axes, states: Landscape) -> None:
    """The disconnectivity graph of the 12 most visited states, numbered from the lowest.

    A branch ends at the energy of a minimum, in a dot whose area shows its occupancy. Two branches
    join at the energy of the saddle between them, with a dashed line if that is an upper bound.
    """
    if len(states.minima) == 1:
        what = "" if states.minima.any() else ", which is silence"
        draw_note(axes, f"Every pattern descends to the same minimum{what}.")
        return
    shown = _most_visited(states)
    energies, saddles = states.energies[shown], states.barriers[np.ix_(shown, shown)]
    lowest, highest = energies.min(), saddles[np.isfinite(saddles)].max()
    top = highest + (0.1 * (highest - lowest) or 1)
    heights = np.minimum(saddles, top) - lowest  # linkage takes no negative or infinite ones
    tree = hierarchy.single(squareform(heights, checks=False))
    places = np.argsort(hierarchy.leaves_list(tree))

    nodes = list(zip(places, energies, strict=True))
    for left, right, saddle, _ in tree + np.array([0, 0, lowest, 0]):
        x, y = np.transpose([nodes[int(left)], nodes[int(right)]])
        axes.vlines(x, y, saddle, "black", linewidth=1)
        axes.hlines(saddle, x[0], x[1], "black", "-" if states.is_exact else "--", linewidth=1)
        nodes.append((x.mean(), saddle))
    axes.vlines(nodes[-1][0], nodes[-1][1], top, "black", linewidth=1)
    shares = states.occupancy[shown] / len(states.basins)
    axes.scatter(places, energies, 8 + 200 * shares, PALETTE["blue"], zorder=3, clip_on=False)

    notes = [] if states.is_exact else ["saddles are upper bounds"]
    notes += [] if len(shown) == len(states.minima) else [f"{len(shown)} of {len(states.minima):,}"]
    held = "" if states.mean_logits is None else " at the mean drive"
    axes.set_xticks(places, map(str, shown))
    axes.set_xlabel("state" + f" ({'; '.join(reversed(notes))})" * bool(notes), fontsize=9)
    axes.set(xlim=(-0.7, len(shown) - 0.3), ylabel=f"energy{held} (nats)")
    axes.margins(y=0.08)


def plot_minima(axes: Axes, states: Landscape) -> None:
    """The units that fire at the minimum of each of the 12 most visited states, and its share."""
    shown, n = _most_visited(states), len(states.unit_ids)
    row, unit = np.nonzero(states.minima[shown])
    axes.barh(row, 0.9, 0.8, unit - 0.45, color="black", edgecolor="black", linewidth=0.4)
    shares = states.occupancy[shown] / len(states.basins)
    names = [f"{state}: {share:.1%}" for state, share in zip(shown, shares, strict=True)]
    axes.set_yticks(range(len(shown)), names, fontsize=7)
    axes.set(xlim=(-0.5, n - 0.5), ylim=(len(shown) - 0.5, -0.5), ylabel="state: share of bins")
    if n <= _MOST_NAMED:
        ids = [literal(unit, 8) for unit in states.unit_ids]
        axes.set_xticks(range(n), ids, fontsize=7, rotation=90 * (max(map(len, ids)) > 2))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_xlabel("unit" if n <= _MOST_NAMED else "neuron, in the model's order")


def _most_visited(states: Landscape) -> np.ndarray:
    return np.sort(np.argsort(-states.occupancy, kind="stable")[:_MOST_STATES])
