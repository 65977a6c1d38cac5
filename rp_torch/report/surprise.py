"""Figures of surprise, and of the readout that computes it."""

import numpy as np
from matplotlib.axes import Axes

from rp_torch.backends import select
from rp_torch.contract import log_z, read_readout
from rp_torch.evaluation import Evaluation
from rp_torch.evaluation.likelihood import LN2, sides_of
from rp_torch.models import EnergyModel
from rp_torch.models.parts import energy_alone
from rp_torch.report.figures import POWERS, look_of, plain_ticks, too_small
from rp_torch.report.style import colour_of, draw_note, name_of

_STRETCHES = 400


def plot_surprise(axes: Axes, evaluation: Evaluation) -> None:
    """How often each level of surprise is reached, by the data and by the model's own patterns."""
    if too_small(axes, evaluation):
        return
    model, drawn = energy_alone(sides_of(evaluation).unchanged()), sides_of(evaluation).drawn
    own = (select(model).energies(drawn.patterns) + log_z(model).value) / LN2
    data = -evaluation.log_probs / LN2
    finite = data[np.isfinite(data)]
    levels = np.linspace(finite.min() - 1, 1.1 * finite.max() + 1, 300)
    colour, label = look_of(evaluation)
    for values, weights, shade, name, width in (
        (own, drawn.weights, colour, f"drawn from {label}", 2),
        (data, np.ones(len(data)), "black", "test data", 1),
    ):
        counts = np.bincount(np.searchsorted(levels, values), weights, len(levels) + 1)
        above = np.cumsum(counts[::-1])[::-1][1:] / weights.sum()
        axes.plot(
            levels, np.where(above > 0, above, np.nan), color=shade, label=name, linewidth=width
        )
    axes.set(yscale="log", ylim=(0.5 / len(data), 1.5))
    axes.set(xlabel="surprise (bits)", ylabel="share of bins above it")
    plain_ticks(axes, "y", POWERS)
    axes.legend(frameon=False, fontsize=8)


def plot_surprise_over_time(axes: Axes, evaluation: Evaluation) -> None:
    """The mean and the largest surprise in successive stretches of the data, gaps closed up."""
    if too_small(axes, evaluation):
        return
    surprise, bin_size = -evaluation.log_probs / LN2, evaluation.raster.bin_size
    width = max(5, -(-len(surprise) // _STRETCHES))
    starts = np.arange(0, len(surprise), width)
    means = np.add.reduceat(surprise, starts) / np.diff(np.r_[starts, len(surprise)])
    time, (colour, _) = starts * (bin_size or 1), look_of(evaluation)
    peaks = np.maximum.reduceat(surprise, starts)
    axes.plot(time, peaks, ".", color=colour, markersize=2.5, alpha=0.5, label="largest")
    axes.plot(time, means, color=colour, linewidth=1, label=f"mean of {width:,} bins")
    axes.set(xlabel=f"test data, end to end ({'s' if bin_size else 'bins'})")
    axes.set(ylabel="surprise (bits)", ylim=(0, 1.18 * peaks[np.isfinite(peaks)].max() + 0.1))
    axes.locator_params(axis="x", nbins=5)
    plain_ticks(axes, "x")
    axes.legend(frameon=False, fontsize=8, ncols=2, loc="upper center")


def plot_readout(axes: Axes, model: EnergyModel) -> None:
    """The histogram of the readout weights λ."""
    if model.n_features is None:
        draw_note(axes, "This model has no readout.")
        return
    weights = read_readout(model)
    n_bins = int(np.clip(np.sqrt(len(weights)), 10, 60))
    counts, edges = np.histogram(weights, n_bins)
    axes.stairs(counts, edges, fill=True, color=colour_of(name_of(model)))
    axes.set(xlabel="readout weight λ (nats)", ylabel="features")
    if counts.max() > 500:
        axes.set(yscale="log", ylim=(0.6, 2 * counts.max()))
        plain_ticks(axes, "y")
