"""Which neurons encode which covariates."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from rp_torch.report.style import PALETTE, draw_note, literal

if TYPE_CHECKING:
    import pandas as pd

_MOST_NAMED = 20  # units


def plot_encoding(axes: Axes, table: "pd.DataFrame", *, rate: float = 0.05) -> None:
    """Each unit's bits per spike with its 95% interval, from the table of `rp.analysis.encoding`.

    Each covariate has a colour, and a dot above 0 is filled if its q value is at most `rate`. The
    units are sorted by their highest value, and those with no spikes are left out.
    """
    firing = table.dropna(subset="bits_per_spike")
    if firing.empty:
        draw_note(axes, "No unit has a spike.")
        return
    best = firing.groupby("unit", sort=False).bits_per_spike.max().sort_values(ascending=False)
    is_few, colours = len(best) <= _MOST_NAMED, list(PALETTE.values())
    for k, (name, rows) in enumerate(firing.groupby("covariate", sort=False)):
        x, y = 1 + best.index.get_indexer(rows.unit), rows.bits_per_spike.to_numpy()
        colour, found = colours[k % len(colours)], (rows.q_value <= rate).to_numpy() & (y > 0)
        reach = 1.96 * rows.stderr.to_numpy()
        axes.vlines(x, y - reach, y + reach, colour, linewidth=0.8, alpha=0.8 if is_few else 0.2)
        label = f"{literal(name, 20)}: {found.sum():,} of {len(rows):,}"
        size = 4.5 if is_few else 2.5
        axes.plot(x[~found], y[~found], "o", color=colour, ms=size, mew=0.6, mfc="white")
        axes.plot(x[found], y[found], "o", color=colour, ms=size, mew=0.6, label=label)
    axes.axhline(0, color="black", linewidth=0.6)
    # A unit with a handful of spikes can have an interval that would flatten all the others.
    high = max(best.iloc[0], 0.01)
    axes.set_ylim(max(axes.get_ylim()[0], -0.5 * high), min(axes.get_ylim()[1], 1.5 * high))
    if is_few:
        ids = [literal(unit, 8) for unit in best.index]
        turn = 90 * (max(map(len, ids)) > 2)
        axes.set_xticks(1 + np.arange(len(ids)), ids, fontsize=7, rotation=turn)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="unit" if is_few else "rank of the unit", ylabel="held-out bits per spike")
    axes.legend(title=f"filled: q ≤ {rate:g}", frameon=False, fontsize=8, title_fontsize=8)
