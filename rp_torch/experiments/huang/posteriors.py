"""What the zero-synapse experiments share: repeated inference, and its curves."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from rp_torch.checks import check_count
from rp_torch.errors import ArgumentError
from rp_torch.experiments import journal
from rp_torch.report.style import PALETTE
from rp_torch.studies._arguments import check_list, spawn_seeds
from rp_torch.studies.zero_synapses import Posterior, infer
from rp_torch.studies.zero_synapses.inference import UnconvergedMessagesWarning

Curve = dict[str, list[float]]  # each measure and its standard error, at every point


def seeds(seed: int | None, n_repeats: int) -> list[int]:
    """Return one independent seed per repeat."""
    return spawn_seeds(seed, check_count("n_repeats", n_repeats))


def infer_quietly(patterns: Tensor, *, beta: float, damping: float, seed: int) -> Posterior:
    """`infer` without its warning, for callers that report `converged` themselves."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnconvergedMessagesWarning)
        return journal.step(
            Posterior, lambda: infer(patterns, beta=beta, damping=damping, seed=seed)
        )


def check_sizes(sizes: Sequence[int], patterns: Tensor) -> None:
    """Refuse subsets that `patterns` cannot supply, before any work is done."""
    check_list("sizes", sizes)
    for size in sizes:
        check_count("each size", size)
    if max(sizes) > len(patterns):
        raise ArgumentError(
            f"Cannot draw {max(sizes)} of {len(patterns)} patterns. Lower the experiment's sizes.",
            "sizes",
        )


def infer_subset(patterns: Tensor, size: int, seed: int, beta: float, damping: float) -> Posterior:
    """Infer from `size` random patterns. With one seed, larger subsets contain smaller ones."""
    order = torch.randperm(len(patterns), generator=torch.Generator().manual_seed(seed))
    return infer_quietly(patterns[order[:size]], beta=beta, damping=damping, seed=seed)


def average(fits: Sequence[Sequence[Posterior]], **measures: Callable[[Posterior], float]) -> Curve:
    """Reduce the repeats at each point of a curve to means and standard errors.

    Fits that did not converge are left out, and counted under "unconverged".
    """
    measures = {
        "zero_fraction": lambda fit: fit.zero_fraction,
        "order_parameter": lambda fit: fit.order_parameter,
        **measures,
    }
    curve: Curve = {}
    for name, measure in measures.items():
        points = [[measure(fit) for fit in repeats if fit.converged] for repeats in fits]
        curve[name] = [float(np.mean(v)) if v else np.nan for v in points]
        curve[f"{name}_stderr"] = [
            float(np.std(v, ddof=1) / len(v) ** 0.5) if len(v) > 1 else np.nan for v in points
        ]
    curve["unconverged"] = [sum(not fit.converged for fit in repeats) for repeats in fits]
    return curve


def unconverged_note(count: float) -> str:
    """Return the sentence that ends a summary if fits were left out."""
    if not count:
        return ""
    return (
        f" Fits left out because they did not converge: {count}. Try a higher experiment.damping."
    )


def draw_curve(
    axes: Axes,
    x: Sequence[float],
    curve: Curve,
    name: str,
    label: str = "",
    color: str | None = None,
) -> None:
    """Draw one measure of `average` with its standard errors."""
    errors = curve[f"{name}_stderr"]
    axes.errorbar(x, curve[name], errors, marker="o", markersize=4, label=label, color=color)


def draw_against_size(axes: Axes, sizes: Sequence[int], curve: Curve) -> None:
    """Draw the share of zero synapses and the order parameter against the amount of data."""
    draw_curve(axes, sizes, curve, "zero_fraction", "zero synapses ρ", PALETTE["blue"])
    draw_curve(axes, sizes, curve, "order_parameter", "order parameter", PALETTE["orange"])
    axes.set(xscale="log", xlabel="patterns", ylabel="mean over synapses", ylim=(-0.03, 1.03))
    axes.legend(frameon=False, fontsize=9)
