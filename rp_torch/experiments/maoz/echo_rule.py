"""The echo rule against gradient descent on the same projections (Maoz et al., figure 4B)."""

import copy
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from rp_torch.backends import select
from rp_torch.checks import check_count
from rp_torch.contract import read_readout
from rp_torch.data import Raster
from rp_torch.evaluation import compare
from rp_torch.experiments import journal
from rp_torch.experiments.maoz.bench import GAIN, Bench, Score, draw_scores, table
from rp_torch.experiments.result import Result
from rp_torch.models import RPCircuit
from rp_torch.normalization import normalize
from rp_torch.optim.algorithm import Metrics
from rp_torch.optim.loop import Loop
from rp_torch.report.figures import plain_ticks
from rp_torch.report.style import colour_of, make_figure, shades

_CHECKPOINTS = 8
_TRACED_WEIGHTS = 6


class Trajectory(NamedTuple):
    """A fit by the echo rule: the readout after each step, and the score after some of them."""

    epochs: np.ndarray
    weights: np.ndarray
    scores: dict[float, Score]


def run(
    train: Raster,
    test: Raster,
    *,
    seed: int | None,
    n_projections: int = 2000,
    epochs: int = 40,
    n_neurons: int | None = 100,
    n_train: int | None = 100_000,
) -> Result:
    """Follow one fit by the echo rule, beside a whole fit of one epoch and two gradient fits.

    The distance between the gradient fits shows how closely any two fits can be expected to agree.
    """
    check_count("epochs", epochs)
    check_count("n_projections", n_projections, minimum=2)
    bench = Bench(train, test, seed, n_neurons, n_train)
    echo = bench.circuit(n_projections)
    gradient, again, brief = (copy.deepcopy(echo) for _ in range(3))
    best = bench.fit(gradient)
    bench.fit(again)
    one_epoch = bench.fit(brief, rule="echo", epochs=1)
    trajectory = _follow(bench, echo, epochs)

    target = read_readout(gradient)
    distances = np.sqrt(np.mean((trajectory.weights - target) ** 2, axis=1))
    floor = np.sqrt(np.mean((read_readout(again) - target) ** 2))
    weight_correlation = np.corrcoef(trajectory.weights[-1], target)[0, 1]
    energies = [select(model).energies(bench.test.patterns) for model in (echo, gradient)]
    energy_correlation = np.corrcoef(np.stack(energies))[0, 1]
    scores, behind = list(trajectory.scores.values()), compare(gradient, echo, bench.test)
    numbers = {
        "gradient": best._asdict(),
        "one_epoch": one_epoch._asdict(),
        "echo": {"epochs": list(trajectory.scores)} | table(scores),
        "gradient_lead": behind._asdict(),
        "weight_distance": {
            "epochs": trajectory.epochs,
            "rms": distances,
            "of_gradient_fits": floor,
        },
        "weight_correlation": weight_correlation,
        "energy_correlation": energy_correlation,
    }
    summary = (
        f"In bits per pattern over independent neurons, gradient descent gains {best.gain:.3f}, "
        f"the echo rule {scores[-1].gain:.3f} in {epochs} epochs and {one_epoch.gain:.3f} in a fit "
        f"of one. The two readouts correlate by {weight_correlation:.2f}, and their energies of "
        f"test patterns by {energy_correlation:.3f}."
    )
    return bench.result(_draw(trajectory, best, target, distances, floor), numbers, summary)


def _follow(bench: Bench, model: RPCircuit, epochs: int) -> Trajectory:
    loop = Loop(model, bench.train, rule="echo", epochs=epochs, seed=bench.seed())
    checkpoints = np.geomspace(1, loop.algorithm.planned, _CHECKPOINTS).round()
    times, weights, scores = [], [], {}

    def watch(loop: Loop, metrics: Metrics) -> None:
        times.append(metrics["passes"])
        weights.append(read_readout(model))
        if loop.algorithm.iteration in checkpoints and not loop.algorithm.done:
            normalize(model, seed=bench.seed(), tolerance=0.02)
            scores[times[-1]] = bench.score(model)

    loop.run(watch, progress=journal.shows_progress())
    report = loop.finish(normalize=False)
    normalize(model, seed=bench.seed())
    bench.converged.append(report.converged)
    scores[times[-1]] = bench.score(model, report.converged)
    return Trajectory(np.array(times), np.array(weights), scores)


def _draw(
    trajectory: Trajectory, best: Score, target: np.ndarray, distances: np.ndarray, floor: float
) -> Figure:
    figure, (gain, distance, traces, final) = make_figure(2, 2, panel_size=(3.9, 3.0))
    blue = colour_of("rp")
    dashed: dict[str, Any] = {"linestyle": "--", "linewidth": 1}
    scores = list(trajectory.scores.values())
    draw_scores(gain, list(trajectory.scores), scores, color=blue, label="echo rule")
    gain.axhline(best.gain, color="black", label="gradient descent", **dashed)
    gain.axhline(0, color=colour_of("independent"), label="independent", **dashed)
    gain.set_ylabel(GAIN, fontsize=9)
    distance.plot(trajectory.epochs, distances, color=blue, label="echo rule")
    distance.axhline(floor, color="black", label="a second gradient fit", **dashed)
    distance.set(ylabel="RMS distance to gradient λ (nats)", ylim=(0, None))

    ranks = np.linspace(0.02, 0.98, _TRACED_WEIGHTS) * len(target)
    for i, colour in zip(target.argsort()[ranks.astype(int)], shades(len(ranks)), strict=True):
        traces.plot(trajectory.epochs, trajectory.weights[:, i], color=colour)
        traces.axhline(target[i], color=colour, **dashed)
    traces.set(ylabel="λ (nats; dashed: gradient)")
    for axes in (gain, distance, traces):
        axes.set(xscale="log", xlabel="epoch")
        plain_ticks(axes, "x")
    for axes in (gain, distance):
        axes.legend(frameon=False, fontsize=8)
    final.axline((0, 0), slope=1, color="black", linewidth=0.6)
    final.scatter(target, trajectory.weights[-1], s=5, color=blue, alpha=0.6, linewidths=0)
    final.set(xlabel="λ by gradient descent (nats)", ylabel="λ by the echo rule (nats)")
    return figure
