"""What pruning and replacing projections gains, and which it keeps (Maoz et al., figure 5)."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from rp_torch.backends import select
from rp_torch.checks import check_choice, check_count
from rp_torch.data import Raster
from rp_torch.experiments.maoz.bench import GAIN, Bench, Score, draw_scores, log_axis, table
from rp_torch.experiments.result import Result
from rp_torch.kernels import bits
from rp_torch.models import RPCircuit
from rp_torch.optim import Pruning
from rp_torch.optim.table import RULES
from rp_torch.report.style import colour_of, make_figure, shades
from rp_torch.studies._arguments import check_counts


def run(
    train: Raster,
    test: Raster,
    *,
    seed: int | None,
    projections: Sequence[int] = (50, 100, 200, 500),
    replacements: Sequence[int] = (2, 8),
    rule: str = "echo",
    epochs: int = 10,
    n_neurons: int | None = 70,
    n_train: int | None = 50_000,
) -> Result:
    """Train each circuit unpruned, randomly pruned at each rate, and greedily at the lowest.

    `replacements` are per synapse, and `epochs` concerns the echo rule only. The histograms are
    of the middle number of `projections`.
    """
    sizes = check_counts("projections", projections)
    check_count("projections", sizes[0], minimum=2)
    rates = check_counts("replacements", replacements)
    check_choice("rule", rule, RULES)
    options: dict[str, Any] = {"epochs": epochs} if rule == "echo" else {}
    schedules: dict[str, Pruning | None] = {"none": None}
    schedules |= {f"random {rate}": Pruning("random", rate) for rate in rates}
    schedules[f"greedy {rates[0]}"] = Pruning("greedy", rates[0])
    bench = Bench(train, test, seed, n_neurons, n_train)

    scores: dict[str, list[Score]] = {name: [] for name in schedules}
    activity: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {name: [] for name in schedules}
    for size in sizes:
        start = bench.circuit(size)
        for name, schedule in schedules.items():
            model = copy.deepcopy(start)
            scores[name].append(bench.fit(model, rule=rule, prune=schedule, **options))
            activity[name].append(_activity(model, bench.test))

    figure, (gain, firing, pairs) = make_figure(1, 3, panel_size=(3.7, 3.3))
    middle, numbers = (len(sizes) - 1) // 2, {}
    colours = [colour_of("rp"), *shades(len(schedules) - 1)]
    for name, colour in zip(schedules, colours, strict=True):
        line = "--" if name == "none" else "-"
        style: dict[str, Any] = {"color": colour, "linestyle": line, "label": name}
        draw_scores(gain, sizes, scores[name], **style)
        for axes, values in zip((firing, pairs), activity[name][middle], strict=True):
            axes.ecdf(values, **style)
        medians = np.array([[np.median(values) for values in each] for each in activity[name]])
        numbers[name] = table(scores[name]) | {
            "median_rate": medians[:, 0],
            "median_correlation": medians[:, 1],
        }
    log_axis(gain, sizes, "projections")
    gain.set_ylabel(GAIN, fontsize=9)
    gain.legend(title="replacements per synapse", frameon=False, fontsize=8, title_fontsize=8)
    firing.set(xlabel="rate of a projection (per bin)")
    firing.set(ylabel=f"cumulative share of {sizes[middle]:,} projections")
    pairs.set(xlabel="correlation of two projections", ylabel="cumulative share of pairs")

    before, after = numbers["none"], numbers[f"random {rates[-1]}"]
    added = np.subtract(after["gain"], before["gain"])
    rate, correlation = (
        f"{before[key][middle]:.3f} to {after[key][middle]:.3f}"
        for key in ("median_rate", "median_correlation")
    )
    summary = (
        f"{rates[-1]} random replacements per synapse add {added[0]:.2f} bits per pattern with "
        f"{sizes[0]:,} projections and {added[-1]:.2f} with {sizes[-1]:,}. With {sizes[middle]:,}, "
        f"the projections' median rate goes from {rate}, and their correlation from {correlation}."
    )
    return bench.result(figure, {"projections": sizes, "schedules": numbers}, summary)


def _activity(model: RPCircuit, data: Raster) -> tuple[np.ndarray, np.ndarray]:
    """Each projection's rate, and the correlation of each pair (0 if either is constant)."""
    together = bits.gram(select(model).feature_bits(data.patterns)).astype(float) / len(data)
    rates = together.diagonal()
    sd = np.sqrt(rates * (1 - rates)).clip(min=1e-6)
    correlations = (together - np.outer(rates, rates)) / np.outer(sd, sd)
    return rates, correlations[np.triu_indices(len(rates), 1)]
