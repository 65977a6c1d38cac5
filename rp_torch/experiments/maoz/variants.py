"""Other draws, other weights and other random features (Maoz et al., figures S2D and S3)."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from rp_torch.checks import check_count
from rp_torch.data import Raster
from rp_torch.experiments.maoz.bench import GAIN, Bench, Score, draw_scores, table
from rp_torch.experiments.result import Result
from rp_torch.models import Composite, HighOrder, Independent, Parity
from rp_torch.nn.drawing import WEIGHTS
from rp_torch.report.style import colour_of, label_of, make_figure
from rp_torch.studies._arguments import check_counts


def run(
    train: Raster,
    test: Raster,
    *,
    seed: int | None,
    n_features: int = 1000,
    n_seeds: int = 3,
    orders: Sequence[int] = (3, 5),
    n_neurons: int | None = 100,
    n_train: int | None = 100_000,
) -> Result:
    """Fit `n_seeds` circuits with each distribution of weights, and groups of each order.

    Every model has `n_features` random features. The groups also get the neurons' rates, without
    which a parity of even order could not tell silence from every neuron firing.
    """
    check_count("n_features", n_features)
    check_count("n_seeds", n_seeds, minimum=2)
    bench = Bench(train, test, seed, n_neurons, n_train)
    orders = sorted({min(order, bench.n_neurons) for order in check_counts("orders", orders)})
    circuits = {
        weights: [bench.fit(bench.circuit(n_features, weights=weights)) for _ in range(n_seeds)]
        for weights in WEIGHTS
    }
    n = bench.n_neurons
    groups = {
        name: [
            bench.fit(Composite(Independent(n), kind(n, n_features, k, bench.seed())))
            for k in orders
        ]
        for name, kind in (("high_order", HighOrder), ("parity", Parity))
    }
    means = {name: np.mean([score.gain for score in row]) for name, row in circuits.items()}
    spreads = {name: np.std([s.gain for s in row], ddof=1) for name, row in circuits.items()}

    figure, (left, right) = make_figure(1, 2, panel_size=(4.0, 3.3))
    _draw_seeds(left, circuits)
    right.axhline(float(means["normal"]), color=colour_of("rp"), linestyle="--", label="RP")
    for name, scores in groups.items():
        draw_scores(right, orders, scores, color=colour_of(name), label=label_of(name))
    right.set(xlabel="neurons in a group", xticks=orders)
    right.legend(frameon=False, fontsize=8)
    for axes in (left, right):
        axes.set_ylabel(GAIN, fontsize=9)

    numbers = {
        "weights": {
            name: table(scores) | {"mean": means[name], "sd_over_seeds": spreads[name]}
            for name, scores in circuits.items()
        },
        "orders": orders,
        **{name: table(scores) for name, scores in groups.items()},
    }
    by_weights = ", ".join(f"{name} {means[name]:.3f} ± {spreads[name]:.3f}" for name in means)
    by_group = ", ".join(
        f"{label_of(name)} {max(scores).gain:.3f} (order {orders[scores.index(max(scores))]})"
        for name, scores in groups.items()
    )
    summary = (
        f"Gain over independent neurons in bits per pattern, ± the SD over seeds: {by_weights}. "
        f"The best of the groups: {by_group}."
    )
    return bench.result(figure, numbers, summary)


def _draw_seeds(axes: Axes, circuits: dict[str, list[Score]]) -> None:
    for place, scores in enumerate(circuits.values()):
        # All are scored on the same data, so its error would hide how closely they agree.
        bare = [score._replace(stderr=0.0) for score in scores]
        places = (place + np.linspace(-0.15, 0.15, len(scores))).tolist()
        draw_scores(axes, places, bare, color=colour_of("rp"), linestyle="none")
    axes.set_xticks(range(len(circuits)), list(circuits))
    axes.set(xlabel="weights of the projections (a dot for each seed)")
