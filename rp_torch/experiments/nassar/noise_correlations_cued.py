"""Correlations that follow the cue steer learning (Nassar and Bhandari, figure 5)."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from rp_torch.checks import check_count
from rp_torch.experiments import journal
from rp_torch.experiments.learners import accuracy, draw_learning_curves, over_learners
from rp_torch.experiments.result import Result
from rp_torch.report.style import PALETTE, make_figure
from rp_torch.studies._arguments import check_list, spawn_seeds
from rp_torch.studies.noise_correlations import CuedPools, learn_readout
from rp_torch.studies.noise_correlations.readout import Learning


def run(
    *,
    seed: int | None,
    correlations: Sequence[Sequence[float]] = (
        (0, 0, 0),
        (0.2, 0, 0),
        (0.2, 0.2, 0),
        (0.2, 0, 0.2),
    ),
    n_runs: int = 10_000,
    n_trials: int = 100,
    initial_sd: float = CuedPools.initial_sd,
) -> Result:
    """Train readouts on the cued task, for each triple of (same, relevant, irrelevant)."""
    check_list("correlations", correlations)
    check_count("n_runs", n_runs, minimum=2)
    if not all(isinstance(triple, Sequence) and len(triple) == 3 for triple in correlations):
        raise ValueError(
            f"Expected correlations as [same, relevant, irrelevant] triples, such as "
            f"[[0.2, 0, 0], [0.2, 0.2, 0]], got {correlations!r}."
        )
    populations = [CuedPools(*triple) for triple in correlations]
    learn = partial(learn_readout, n_runs=n_runs, n_trials=n_trials, initial_sd=initial_sd)
    learned = [
        journal.step(Learning, partial(learn, p, seed=s))
        for p, s in zip(populations, spawn_seeds(seed, len(populations)), strict=True)
    ]
    table = over_learners(
        accuracy=[accuracy(one.correct) for one in learned],
        optimal_accuracy=[accuracy(one.optimal_correct) for one in learned],
        relevant_update=[one.relevant_update for one in learned],
        irrelevant_update=[one.irrelevant_update for one in learned],
    )
    curves = [one.curve for one in learned]

    figure, (left, right) = make_figure(1, 2, panel_size=(4.4, 3.2))
    labels = [", ".join(f"{value:g}" for value in triple) for triple in correlations]
    colours = [list(PALETTE.values())[i % len(PALETTE)] for i in range(len(curves))]
    draw_learning_curves(left, curves, labels, colours, populations[0].optimal_accuracy)
    left.legend(
        title="φ same, relevant, irrelevant",
        title_fontsize=8,
        fontsize=8,
        frameon=False,
        ncols=2,
        loc="upper left",
        bbox_to_anchor=(0, 0.86),
    )
    positions = np.arange(len(labels))
    right.bar(positions - 0.2, table["relevant_update"], 0.4, color="black", label="cued axis")
    right.bar(positions + 0.2, table["irrelevant_update"], 0.4, color="silver", label="other axis")
    right.set_xticks(positions, labels)
    right.set(xlabel="φ same, relevant, irrelevant", ylabel="mean weight update |Δw·μ|")
    right.legend(frameon=False, fontsize=9)

    numbers = {
        "correlations": [list(triple) for triple in correlations],
        **table,
        "learning_curves": [curve.tolist() for curve in curves],
    }
    scores = (f"{a:.3f} at ({label})" for a, label in zip(table["accuracy"], labels, strict=True))
    summary = (
        f"Accuracy by (same, relevant, irrelevant) correlation: {'; '.join(scores)}. "
        f"The optimal readout scores {populations[0].optimal_accuracy:.3f} in each."
    )
    return Result(figure, numbers, summary)
