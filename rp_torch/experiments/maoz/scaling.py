"""Likelihood against projections, indegree and training patterns (Maoz et al., figure 3)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from rp_torch.checks import check_count, check_positive
from rp_torch.data import Raster
from rp_torch.errors import ArgumentError
from rp_torch.evaluation import compare
from rp_torch.experiments.maoz.bench import (
    GAIN,
    Bench,
    draw_baselines,
    draw_scores,
    log_axis,
    table,
)
from rp_torch.experiments.result import Result
from rp_torch.report.style import colour_of, label_of, make_figure, shades
from rp_torch.studies._arguments import check_counts, check_list


def run(
    train: Raster,
    test: Raster,
    *,
    seed: int | None,
    projections: Sequence[int] = (100, 200, 500, 1000, 2000, 4000),
    indegrees: Sequence[int] = (2, 3, 5, 7, 10, 15),
    population_shares: Sequence[float] = (0.3, 0.6, 1.0),
    projections_per_neuron: int = 10,
    train_sizes: Sequence[int] = (100, 300, 1000, 3000, 10_000),
    n_projections: int = 1000,
    n_neurons: int | None = 100,
    n_train: int | None = 100_000,
) -> Result:
    """Vary one thing at a time.

    The indegree is varied in random parts of the population, `population_shares` of it, with
    `projections_per_neuron`. The training size is varied with `n_projections`.
    """
    projections = check_counts("projections", projections)
    indegrees = check_counts("indegrees", indegrees)
    train_sizes = check_counts("train_sizes", train_sizes)
    check_count("projections_per_neuron", projections_per_neuron)
    check_count("n_projections", n_projections)
    check_list("population_shares", population_shares)
    if max(check_positive("population_shares", share) for share in population_shares) > 1:
        raise ArgumentError(
            f"Expected population_shares of at most 1, got {population_shares}.",
            "population_shares",
        )
    bench = Bench(train, test, seed, n_neurons, n_train)
    populations = sorted({max(round(s * bench.n_neurons), 1) for s in population_shares})
    train_sizes = sorted({min(size, len(bench.train)) for size in train_sizes})

    figure, panels = make_figure(1, 3, panel_size=(3.7, 3.3))
    by_size = _against_projections(panels[0], bench, projections)
    by_indegree = _against_indegree(
        panels[1], bench, indegrees, populations, projections_per_neuron
    )
    by_data = _against_data(panels[2], bench, train_sizes, n_projections)
    for axes in panels:
        axes.set_ylabel(GAIN, fontsize=9)
        axes.legend(frameon=False, fontsize=8)

    best = ", ".join(f"{row['best_indegree']} for {row['n_neurons']}" for row in by_indegree)
    summary = (
        f"In bits per pattern over independent neurons, {projections[-1]:,} projections gain "
        f"{by_size['rp']['gain'][-1]:.3f}, pairwise {by_size['pairwise']['gain']:.3f} and "
        f"k-pairwise {by_size['kpairwise']['gain']:.3f}. The best indegree is {best} neurons. "
        f"From {train_sizes[0]:,} patterns RP gains {by_data['rp']['gain'][0]:.2f} and pairwise "
        f"{by_data['pairwise']['gain'][0]:.2f}."
    )
    numbers = {
        "against_projections": by_size,
        "against_indegree": by_indegree,
        "against_train_size": by_data,
    }
    return bench.result(figure, numbers, summary)


def _against_projections(axes: Axes, bench: Bench, sizes: list[int]) -> dict[str, Any]:
    classical = {name: bench.model(name, 1) for name in ("pairwise", "kpairwise")}
    baselines = {name: bench.fit(model) for name, model in classical.items()}
    circuits = [bench.circuit(size) for size in sizes]
    scores = [bench.fit(circuit) for circuit in circuits]
    draw_scores(axes, sizes, scores, color=colour_of("rp"), label="RP")
    draw_baselines(axes, baselines)
    log_axis(axes, sizes, "projections")

    numbers: dict[str, Any] = {"projections": sizes, "rp": table(scores)}
    for name, model in classical.items():
        leads = [compare(circuit, model, bench.test) for circuit in circuits]
        numbers[name] = baselines[name]._asdict() | {
            "n_parameters": model.n_features,
            "rp_lead": [lead.value for lead in leads],
            "rp_lead_stderr": [lead.stderr for lead in leads],
        }
    return numbers


def _against_indegree(
    axes: Axes, bench: Bench, indegrees: list[int], populations: list[int], per_neuron: int
) -> list[dict[str, Any]]:
    rows = []
    for n, colour in zip(populations, shades(len(populations)), strict=True):
        part = Bench(bench.train, bench.test, bench.seed(), n, None)
        possible = sorted({min(indegree, n) for indegree in indegrees})
        scores = [part.fit(part.circuit(per_neuron * n, indegree=k)) for k in possible]
        bench.converged += part.converged
        draw_scores(axes, possible, scores, color=colour, label=f"RP, {n} neurons")
        best = possible[np.argmax([score.gain for score in scores])]
        rows.append({"n_neurons": n, "indegrees": possible, "best_indegree": best} | table(scores))
    log_axis(axes, indegrees, "indegree")
    axes.set_ymargin(0.15)
    return rows


def _against_data(axes: Axes, bench: Bench, sizes: list[int], n_projections: int) -> dict[str, Any]:
    parts = [bench.some(bench.train, size) for size in sizes]
    numbers: dict[str, Any] = {"train_sizes": sizes}
    for name in ("rp", "pairwise", "kpairwise", "independent"):
        scores = [bench.fit(bench.model(name, n_projections), part) for part in parts]
        label = f"RP, {n_projections:,}" if name == "rp" else label_of(name)
        draw_scores(axes, sizes, scores, color=colour_of(name), label=label)
        numbers[name] = table(scores)
    log_axis(axes, sizes, "training patterns")
    return numbers
