"""Averages over independent learners, and the curves of the noise-correlation experiments."""

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from torch import Tensor


def over_learners(**measures: Sequence[Tensor]) -> dict[str, list[float]]:
    """Reduce one `[learners]` tensor per condition to `NAME` and `NAME_stderr` lists."""
    table = {}
    for name, conditions in measures.items():
        table[name] = [learners.double().mean().item() for learners in conditions]
        table[f"{name}_stderr"] = [
            learners.double().std().item() / math.sqrt(len(learners)) for learners in conditions
        ]
    return table


def accuracy(correct: Tensor) -> Tensor:
    """Reduce `[learners, trials]` outcomes to each learner's share of right choices."""
    return correct.double().mean(dim=1)


def draw_learning_curves(
    axes: Axes, curves: list[Tensor], labels: list[str], colours: list[str], optimal: float
) -> None:
    """Draw accuracy against the trial, under a dashed line for the optimal readout."""
    for curve, label, colour in zip(curves, labels, colours, strict=True):
        axes.plot(range(1, len(curve) + 1), curve, color=colour, label=label, linewidth=1.2)
    axes.axhline(optimal, color="black", linestyle="--", linewidth=1)
    axes.annotate(
        "optimal readout",
        (0.02, optimal),
        xycoords=("axes fraction", "data"),
        xytext=(0, 5),
        textcoords="offset points",
        fontsize=9,
    )
    axes.set(xlabel="trial", ylabel="share of right choices", ylim=(0.45, optimal + 0.06))
