"""The distribution of the number of neurons that fire together (Maoz et al., figure 2B)."""

from collections.abc import Sequence

import numpy as np

from rp_torch.data import Raster
from rp_torch.experiments.maoz.bench import Bench
from rp_torch.experiments.result import Result
from rp_torch.report import plot_synchrony
from rp_torch.report.style import label_of, make_figure


def run(
    train: Raster,
    test: Raster,
    *,
    seed: int | None,
    models: Sequence[str] = ("independent", "pairwise", "kpairwise", "rp"),
    n_projections: int = 2000,
    n_neurons: int | None = 200,
    n_train: int | None = 100_000,
) -> Result:
    """Compare P(K) by its total variation distance: the share of bins that a model misplaces."""
    bench = Bench(train, test, seed, n_neurons, n_train)
    evaluations = bench.evaluations(models, n_projections)
    matches = {name: evaluation.synchrony() for name, evaluation in evaluations.items()}

    figure, (axes,) = make_figure(panel_size=(5.0, 3.5))
    plot_synchrony(axes, *evaluations.values())

    numbers = {
        name: {
            "distance": np.abs(match.model - match.data).sum() / 2,
            "missed_counts": match.items[match.misses(n_train=len(bench.train))],
            "bits_per_pattern": evaluations[name].bits_per_pattern,
            "probability": match.model,
            "stderr": match.model_stderr,
        }
        for name, match in matches.items()
    }
    first = next(iter(matches.values()))
    data = {"probability": first.data, "stderr": first.data_stderr}
    parts = ", ".join(f"{label_of(name)} {row['distance']:.3f}" for name, row in numbers.items())
    summary = f"Total variation distance from the test data's P(K): {parts}."
    return bench.result(figure, {"data": data, "models": numbers}, summary)
