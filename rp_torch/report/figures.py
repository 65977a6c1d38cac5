"""A model's statistics against the data's. Each function draws on the axes that it is given.

Where there is too little data for a statistic, a note takes the place of the plot.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from rp_torch.evaluation import Evaluation, Match, funnel
from rp_torch.evaluation.statistics import FREQUENT
from rp_torch.report.style import activity_unit, colour_of, draw_note, label_of, literal, name_of

FEWEST_PATTERNS = 100
TOO_FEW = f"This needs at least {FEWEST_PATTERNS} test patterns. Hold out more of the recording."
GROUPS = {2: "pairs", 3: "triplets", 4: "quadruplets"}
PLAIN = FuncFormatter(lambda value, _: f"{value:,g}".replace("-", "−"))
POWERS = FuncFormatter(lambda value, _: power_of_ten(round(np.log10(value))))


def plot_pattern_frequencies(axes: Axes, evaluation: Evaluation) -> None:
    """How often each frequent pattern occurs over how often it should, in the 99% funnel."""
    if too_small(axes, evaluation):
        return
    match = evaluation.pattern_frequencies()
    if np.count_nonzero(match.model * match.n_patterns >= FREQUENT) < 2:
        draw_note(
            axes,
            "Too few patterns repeat to count them, as is usual with many neurons. Select fewer "
            "neurons, or use more test data.",
        )
        return
    n = match.n_patterns
    expected = np.maximum(match.model * n, 0.01)
    ratio = np.maximum(match.data * n, 0.5) / expected
    grid = np.geomspace(min(expected.min(), FREQUENT) / 1.5, min(1.5 * expected.max(), n), 200)
    low, high = (np.maximum(edge * n, 0.5) / grid for edge in funnel(grid / n, n))
    axes.fill_between(grid, low, high, color="#e2e2e2", linewidth=0, label="99% range of chance")
    axes.plot(grid, low, grid, high, color="#777777", linewidth=0.5, zorder=4)
    axes.axhline(1, color="black", linewidth=0.6)
    colour, label = look_of(evaluation)
    axes.scatter(expected, ratio, label=label, **_dots(colour, len(ratio)))
    reach = 1.3 * max(ratio.max(), 1 / ratio.min(), 10)
    axes.set(xscale="log", yscale="log", xlim=(grid[0], grid[-1]))
    axes.set(xlabel="expected count of a pattern (bins)", ylabel="observed / expected")
    axes.set_ylim(1 / min(reach, max(1.3 / ratio.min(), 12)), reach)
    plain_ticks(axes, "xy")
    axes.legend(frameon=False, fontsize=8, loc="upper right")


def share_in_funnel(match: Match) -> float:
    """Among patterns expected five times or more, the share inside the 99% funnel, or NaN.

    Rarer patterns are listed only if they were lucky, which would count against a true model.
    """
    fair = match.model * match.n_patterns >= FREQUENT
    low, high = funnel(match.model[fair], match.n_patterns)
    inside = (low <= match.data[fair]) & (match.data[fair] <= high)
    return float(inside.mean()) if fair.any() else np.nan


def plot_synchrony(axes: Axes, evaluation: Evaluation, *others: Evaluation) -> None:
    """The probability that K neurons fire in one bin, in the data and in one or more models."""
    if too_small(axes, evaluation):
        return
    data = evaluation.synchrony()
    least, seen = 0.3 / data.n_patterns, data.data > 0
    shown = seen.copy()
    for each in (evaluation, *others):
        match, (colour, label) = each.synchrony(), look_of(each)
        line = np.where(match.model > 0, match.model, np.nan)
        axes.plot(match.items, line, color=colour, label=label, linewidth=1.6)
        shown |= match.model > least
    axes.errorbar(
        data.items[seen],
        data.data[seen],
        data.data_stderr[seen],
        fmt="o",
        color="black",
        markersize=3 if seen.sum() < 40 else 1.8,
        elinewidth=0.7,
        label="test data",
    )
    axes.set(yscale="log", ylim=(least, 1.2), xlim=(-0.5, data.items[shown][-1] + 1))
    axes.set(xlabel="neurons that fire in a bin, K", ylabel="probability of K")
    plain_ticks(axes, "y", POWERS)
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=True))
    axes.legend(frameon=False, fontsize=8)


def plot_rates(axes: Axes, evaluation: Evaluation) -> None:
    """Each neuron's rate in the model against the data."""
    if too_small(axes, evaluation):
        return
    scale, unit = activity_unit(evaluation.raster)
    _against_data(axes, evaluation, evaluation.rates(), scale)
    axes.set(xlabel=f"test data ({unit})", ylabel=f"model ({unit})")


def plot_correlations(axes: Axes, evaluation: Evaluation, order: int = 2) -> None:
    """⟨Π (x_i − ⟨x_i⟩)⟩ of groups of `order` neurons, in the model against the data."""
    if too_small(axes, evaluation):
        return
    if evaluation.raster.n_neurons < order <= 4:
        draw_note(axes, f"This needs at least {order} neurons.")
        return
    match = evaluation.correlations(order)
    if not match.data.any():
        draw_note(axes, "The neurons fire too rarely in the test data to measure this.")
        return
    power = int(np.floor(np.log10(np.abs(np.r_[match.data, match.model]).max())))
    _against_data(axes, evaluation, match, 10.0**-power)
    name = "covariance" if order == 2 else f"order-{order} correlation"
    unit = f"(×{power_of_ten(power)})"
    axes.set(xlabel=f"{name} in test data {unit}", ylabel=f"in the model {unit}")


def look_of(evaluation: Evaluation) -> tuple[str, str]:
    """The colour and the legend entry of the evaluated model."""
    name = name_of(evaluation.model)
    return colour_of(name), literal(label_of(name).lstrip("_"))


def too_small(axes: Axes, evaluation: Evaluation) -> bool:
    """Draw a note, and say so, if the data is too short for any statistic."""
    if small := len(evaluation.log_probs) < FEWEST_PATTERNS:
        draw_note(axes, TOO_FEW)
    return small


def power_of_ten(exponent: int) -> str:
    """In plain characters, which are drawn far sooner than matplotlib's formulas."""
    return "10" + str(exponent).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


def plain_ticks(axes: Axes, which: str, formatter: FuncFormatter = PLAIN) -> None:
    """Write 1,000 and 0.1 on logarithmic axes, or `POWERS`, and leave out the minor ticks."""
    for name in which:
        axis = axes.xaxis if name == "x" else axes.yaxis
        axis.set_major_formatter(formatter)
        axis.set_minor_locator(NullLocator())


def _against_data(axes: Axes, evaluation: Evaluation, match: Match, scale: float) -> None:
    colour, label = look_of(evaluation)
    x, y, error = scale * match.data, scale * match.model, scale * match.data_stderr
    ends = np.r_[x - error, x + error, y]
    margin = 0.04 * (np.ptp(ends) or 1)
    limits = ends.min() - margin, ends.max() + margin
    axes.plot(limits, limits, color="black", linewidth=0.6, label="equality")
    axes.hlines(
        y, x - error, x + error, color=colour, linewidth=0.6, alpha=0.7 if len(x) < 200 else 0.2
    )
    axes.scatter(x, y, label=label, **_dots(colour, len(x)))
    axes.set(xlim=limits, ylim=limits)
    axes.locator_params(nbins=6)
    axes.legend(frameon=False, fontsize=8, loc="upper left")


def _dots(colour: str, n: int) -> dict:
    size, alpha = (14, 0.9) if n < 200 else (6, 0.6)
    return {"s": size, "alpha": alpha, "color": colour, "linewidths": 0, "zorder": 3}
