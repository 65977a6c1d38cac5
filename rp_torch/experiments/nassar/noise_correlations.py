"""Faster and more robust learning with noise correlations (Nassar and Bhandari, figure 3)."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from rp_torch.checks import check_count
from rp_torch.experiments import journal
from rp_torch.experiments.learners import accuracy, draw_learning_curves, over_learners
from rp_torch.experiments.result import Result
from rp_torch.report.style import make_figure, shades
from rp_torch.studies._arguments import check_list, spawn_seeds
from rp_torch.studies.noise_correlations import TwoPools, learn_readout
from rp_torch.studies.noise_correlations.readout import Learning


def run(
    *,
    seed: int | None,
    correlations: Sequence[float] = (0, 0.04, 0.08, 0.12, 0.16, 0.2),
    n_runs: int = 6000,
    n_trials: int = 100,
    n_test_trials: int = 20,
    learning_rate: float = 1e-4,
) -> Result:
    """Train readouts of two pools at each correlation.

    Test accuracy is over the last `n_test_trials`, and early accuracy over as many first trials.
    """
    check_list("correlations", correlations)
    check_count("n_runs", n_runs, minimum=2)
    check_count("n_test_trials", n_test_trials)
    check_count("n_trials", n_trials, minimum=n_test_trials)
    populations = [TwoPools(correlation) for correlation in correlations]
    learn = partial(learn_readout, n_runs=n_runs, n_trials=n_trials, learning_rate=learning_rate)
    learned = [
        journal.step(Learning, partial(learn, p, seed=s))
        for p, s in zip(populations, spawn_seeds(seed, len(populations)), strict=True)
    ]
    test_accuracy = [accuracy(one.correct[:, -n_test_trials:]) for one in learned]
    robustness = [one.robustness for one in learned]
    table = over_learners(
        test_accuracy=test_accuracy,
        early_accuracy=[accuracy(one.correct[:, :n_test_trials]) for one in learned],
        optimal_accuracy=[accuracy(one.optimal_correct) for one in learned],
        robustness=robustness,
    )
    curves = [one.curve for one in learned]

    figure, (left, middle, right) = make_figure(1, 3, panel_size=(3.4, 3.0))
    labels = [f"{correlation:g}" for correlation in correlations]
    draw_learning_curves(left, curves, labels, shades(len(curves)), populations[0].optimal_accuracy)
    left.legend(title="correlation φ", frameon=False, fontsize=8, ncols=2, loc="lower right")
    for axes, name, label in (
        (middle, "test_accuracy", f"learned, last {n_test_trials} trials"),
        (middle, "early_accuracy", f"learned, first {n_test_trials} trials"),
        (right, "robustness", "learned"),
    ):
        axes.errorbar(correlations, table[name], table[f"{name}_stderr"], fmt="o-", label=label)
    middle.plot(correlations, table["optimal_accuracy"], "k--", linewidth=1, label="optimal")
    best_robustness = math.sqrt(2 * populations[0].pool_size)
    right.axhline(best_robustness, color="black", linestyle="--", linewidth=1, label="optimal")
    middle.set_ylabel("share of right choices")
    right.set_ylabel("robustness (rate units)")
    for axes in (middle, right):
        axes.set_xlabel("noise correlation φ")
        axes.legend(frameon=False, fontsize=8, loc="lower right")

    numbers = {
        "correlations": list(correlations),
        **table,
        "pearson_with_accuracy": _pearson(correlations, test_accuracy),
        "pearson_with_robustness": _pearson(correlations, robustness),
        "learning_curves": [curve.tolist() for curve in curves],
    }
    summary = (
        f"From correlation {labels[0]} to {labels[-1]}, test accuracy goes from "
        f"{table['test_accuracy'][0]:.3f} to {table['test_accuracy'][-1]:.3f} (optimal "
        f"{populations[0].optimal_accuracy:.3f}) and robustness from {table['robustness'][0]:.2f} "
        f"to {table['robustness'][-1]:.2f} (optimal {best_robustness:.2f})."
    )
    return Result(figure, numbers, summary)


def _pearson(correlations: Sequence[float], outcomes: list[Tensor]) -> float:
    """Correlate φ with an outcome over all learners; NaN if either is constant."""
    if len(set(correlations)) == 1:
        return math.nan
    phi = torch.tensor(correlations, dtype=torch.float64).repeat_interleave(len(outcomes[0]))
    return torch.corrcoef(torch.stack([phi, torch.cat(outcomes).double()]))[0, 1].item()
