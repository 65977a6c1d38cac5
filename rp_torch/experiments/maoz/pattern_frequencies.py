"""Predicted against observed frequencies of single patterns (Maoz et al., figure 2A)."""

import math
from collections.abc import Sequence

from rp_torch.data import Raster
from rp_torch.experiments.maoz.bench import Bench
from rp_torch.experiments.result import Result
from rp_torch.report import plot_pattern_frequencies
from rp_torch.report.figures import share_in_funnel
from rp_torch.report.style import label_of, make_figure


def run(
    train: Raster,
    test: Raster,
    *,
    seed: int | None,
    models: Sequence[str] = ("independent", "pairwise", "kpairwise", "rp"),
    n_projections: int = 2000,
    n_neurons: int | None = 50,
    n_train: int | None = 100_000,
) -> Result:
    """Count the patterns that each model puts inside the 99% funnel."""
    bench = Bench(train, test, seed, n_neurons, n_train)
    evaluations = bench.evaluations(models, n_projections)

    figure, panels = make_figure(1, len(evaluations), panel_size=(3.1, 2.9))
    numbers, parts = {}, []
    for axes, (name, evaluation) in zip(panels, evaluations.items(), strict=True):
        plot_pattern_frequencies(axes, evaluation)
        match = evaluation.pattern_frequencies()
        share = share_in_funnel(match)
        numbers[name] = {
            "share_in_funnel": share,
            "bits_per_pattern": evaluation.bits_per_pattern,
            "observed": match.data,
            "expected": match.model,
        }
        if not math.isnan(share):
            parts.append(f"{label_of(name)} {share:.1%}")
            axes.set_title(f"{share:.1%} inside the funnel", fontsize=10)
    # One scale for all panels, or a worse model would look no wider than a better one.
    if limits := [axes.get_ylim() for axes in panels if axes.axison]:
        for axes in panels:
            axes.set_ylim(min(low for low, _ in limits), max(high for _, high in limits))
    summary = (
        f"Of the patterns expected five times or more, the 99% funnel holds: {', '.join(parts)}."
        if parts
        else "No pattern is expected five times in the test data. Lower n_neurons."
    )
    return bench.result(figure, {"models": numbers}, summary)
