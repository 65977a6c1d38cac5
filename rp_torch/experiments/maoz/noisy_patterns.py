"""Surprise against the noise that is added to test patterns (Maoz et al., figure S6)."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from rp_torch.checks import check_probability
from rp_torch.data import Raster
from rp_torch.evaluation import evaluate
from rp_torch.evaluation.likelihood import LN2
from rp_torch.experiments.maoz.bench import Bench
from rp_torch.experiments.result import Result
from rp_torch.report.style import colour_of, label_of, make_figure
from rp_torch.studies._arguments import check_list


def run(
    train: Raster,
    test: Raster,
    *,
    seed: int | None,
    flip_probabilities: Sequence[float] = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3),
    models: Sequence[str] = ("independent", "rp"),
    n_projections: int = 2000,
    n_neurons: int | None = 200,
    n_train: int | None = 100_000,
) -> Result:
    """Flip each neuron of each test pattern with each probability, and measure the surprise.

    Detection is the chance that a noisy pattern is more surprising than an unrelated clean one.
    """
    check_list("flip_probabilities", flip_probabilities)
    levels = [
        0.0,
        *sorted({check_probability("flip_probabilities", p) for p in flip_probabilities}),
    ]
    bench = Bench(train, test, seed, n_neurons, n_train)
    evaluations = bench.evaluations(models, n_projections)
    patterns = bench.test.patterns.numpy()
    chances = bench.rng.random(patterns.shape, np.float32)
    noisy = [Raster(patterns ^ (chances < p), trials=bench.test.trials) for p in levels]

    figure, (left, right) = make_figure(1, 2, panel_size=(3.8, 3.1))
    numbers, parts = {}, []
    for name, clean in evaluations.items():
        scores = [evaluate(clean.model, raster) for raster in noisy]
        means = [-score.bits_per_pattern for score in scores]
        quartiles = np.array([np.quantile(-s.log_probs / LN2, [0.25, 0.75]) for s in scores])
        detection = [
            stats.mannwhitneyu(clean.log_probs, score.log_probs).statistic / len(patterns) ** 2
            for score in scores
        ]
        line = stats.linregress(np.multiply(levels, bench.n_neurons), means)
        numbers[name] = {
            "surprise_bits": means,
            "stderr": [score.stderr for score in scores],
            "quartiles": quartiles,
            "detection": detection,
            "bits_per_flip": line.slope,
            "r_squared": line.rvalue**2,
        }
        parts.append(f"{label_of(name)} {line.slope:.2f} (R² of a line {line.rvalue**2:.3f})")
        colour = colour_of(name)
        left.fill_between(levels, *quartiles.T, color=colour, alpha=0.15, linewidth=0)
        left.plot(levels, means, "o-", color=colour, markersize=4, label=label_of(name))
        right.plot(levels, detection, "o-", color=colour, markersize=4, label=label_of(name))
    left.set(xlabel="probability of a flip", ylabel="surprise (bits; mean, quartiles)")
    right.set(xlabel="probability of a flip", ylabel="P(noisy is more surprising)")
    left.legend(frameon=False, fontsize=8)
    summary = f"Bits of surprise added by each flipped neuron: {', '.join(parts)}."
    return bench.result(figure, {"flip_probabilities": levels, "models": numbers}, summary)
