"""Correlations of two, three and four neurons, predicted against observed (Maoz et al., S1)."""

import math
from collections.abc import Sequence

import numpy as np

from rp_torch.data import Raster
from rp_torch.data.units import find_units
from rp_torch.evaluation import Match
from rp_torch.evaluation.errors import blocks_of
from rp_torch.evaluation.samples import Sample
from rp_torch.evaluation.statistics import Moments
from rp_torch.experiments.maoz.bench import Bench
from rp_torch.experiments.result import Result
from rp_torch.report import plot_correlations
from rp_torch.report.style import label_of, make_figure

ORDERS = (2, 3, 4)


def run(
    train: Raster,
    test: Raster,
    *,
    seed: int | None,
    models: Sequence[str] = ("pairwise", "rp"),
    n_projections: int = 2000,
    n_neurons: int | None = 200,
    n_train: int | None = 100_000,
) -> Result:
    """Measure how much of the variance over groups each model explains, R².

    Noise keeps R² below 1, so that of the training data's own correlations is given beside it.
    """
    bench = Bench(train, test, seed, n_neurons, n_train)
    if bench.n_neurons <= max(ORDERS):
        raise ValueError(f"This analysis needs at least 5 neurons, got {bench.n_neurons}.")
    evaluations = bench.evaluations(models, n_projections)

    figure, panels = make_figure(len(evaluations), len(ORDERS), panel_size=(3.3, 2.7))
    seen = Sample(bench.train.patterns, blocks_of(bench.train))
    numbers, parts, free = {}, [], iter(panels)
    for name, evaluation in evaluations.items():
        rows = [_measure(evaluation.correlations(k), seen, evaluation.raster) for k in ORDERS]
        numbers[name] = {key: [row[key] for row in rows] for key in rows[0]}
        parts.append(f"{label_of(name)} {_listed(numbers[name]['r_squared'])}")
        for order in ORDERS:
            plot_correlations(next(free), evaluation, order)
    summary = (
        f"R² of the test correlations of order 2, 3 and 4: {'; '.join(parts)}. "
        f"The training data itself reaches {_listed(numbers[name]['r_squared_of_train'])}."
    )
    return bench.result(figure, {"orders": ORDERS, "models": numbers}, summary)


def _measure(match: Match, train: Sample, test: Raster) -> dict[str, float]:
    variance = match.data.var() or math.nan
    groups = find_units(test.unit_ids, match.items.ravel()).reshape(match.items.shape)
    in_train = Moments(train, groups).each.value
    return {
        "r_squared": 1 - np.mean((match.model - match.data) ** 2) / variance,
        "r_squared_of_train": 1 - np.mean((in_train - match.data) ** 2) / variance,
        "mean_in_data": match.data.mean(),
        "mean_in_model": match.model.mean(),
        "n_groups": len(match.items),
        "n_missed": int(match.misses(n_train=len(train.patterns)).sum()),
    }


def _listed(values: list[float]) -> str:
    return ", ".join(f"{value:.2f}" if math.isfinite(value) else "undefined" for value in values)
