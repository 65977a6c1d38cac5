"""What the analyses of Maoz et al. share: cutting data to size, fitting and scoring."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from rp_torch import seeding
from rp_torch.checks import check_choice, check_count
from rp_torch.data import Raster, as_raster
from rp_torch.evaluation import Evaluation, compare, evaluate
from rp_torch.evaluation.explained import independent_model
from rp_torch.experiments import journal
from rp_torch.experiments.result import Result
from rp_torch.fitting import fit
from rp_torch.models import EnergyModel, Independent, KPairwise, Pairwise, RPCircuit
from rp_torch.optim.algorithm import FitReport
from rp_torch.report.style import colour_of, label_of
from rp_torch.studies._arguments import check_list

BASELINES = {"independent": Independent, "pairwise": Pairwise, "kpairwise": KPairwise}
GAIN = "gain over independent (bits per pattern)"


class Score(NamedTuple):
    """Test bits per pattern above independent neurons, and the error of that paired difference."""

    gain: float
    stderr: float
    converged: bool


class Bench:
    """A split, cut at random to at most `n_neurons` neurons and `n_train` training patterns."""

    def __init__(
        self,
        train: Raster,
        test: Raster,
        seed: int | None,
        n_neurons: int | None,
        n_train: int | None,
    ) -> None:
        train = as_raster(train)
        test = as_raster(test, train.n_neurons)
        self.rng = seeding.generator(seed)
        if n_neurons is not None and check_count("n_neurons", n_neurons) < train.n_neurons:
            kept = self.rng.permutation(train.n_neurons) < n_neurons
            train, test = train.select(kept), test.select(kept)
        self.train = train if n_train is None else self.some(train, check_count("n_train", n_train))
        self.test, self.n_neurons = test, train.n_neurons
        self.independent = independent_model(self.train)
        self.converged: list[bool] = []

    def seed(self) -> int:
        return int(self.rng.integers(2**31))

    def some(self, raster: Raster, n: int) -> Raster:
        return raster if n >= len(raster) else raster[self.rng.permutation(len(raster)) < n]

    def circuit(self, n_projections: int, **options: Any) -> RPCircuit:
        return RPCircuit(self.n_neurons, n_projections, seed=self.seed(), **options)

    def model(self, name: str, n_projections: int) -> EnergyModel:
        return self.circuit(n_projections) if name == "rp" else BASELINES[name](self.n_neurons)

    def fit(self, model: EnergyModel, train: Raster | None = None, **options: Any) -> Score:
        """Train `model` in place, and score it against independent neurons fitted to all data."""
        report = fit_once(model, train or self.train, seed=self.seed(), **options)
        self.converged.append(report.converged)
        return self.score(model, report.converged)

    def score(self, model: EnergyModel, converged: bool = True) -> Score:
        return Score(*compare(model, self.independent, self.test), converged)

    def evaluations(self, names: Sequence[str], n_projections: int) -> dict[str, Evaluation]:
        """Fit the models of these config names, and evaluate them on the same groups of neurons."""
        check_list("models", names)
        for name in names:
            check_choice("models", name, [*BASELINES, "rp"])
        models, seed = {name: self.model(name, n_projections) for name in names}, self.seed()
        for model in models.values():
            self.fit(model)
        return {name: evaluate(model, self.test, seed=seed) for name, model in models.items()}

    def result(self, figure: Figure, numbers: dict[str, Any], summary: str) -> Result:
        """Add the size of the data, and the number of fits that did not converge."""
        baseline, failed = evaluate(self.independent, self.test), self.converged.count(False)
        about = {
            "n_neurons": self.n_neurons,
            "n_train": len(self.train),
            "n_test": len(self.test),
            "independent_bits_per_pattern": baseline.bits_per_pattern,
            "unconverged_fits": failed,
        }
        summary = f"{self.n_neurons:,} neurons, {len(self.train):,} training patterns. {summary}"
        if failed:
            summary += f" {failed} of the {len(self.converged)} fits did not converge."
        return Result(figure, about | numbers, summary)


def fit_once(model: EnergyModel, data: Raster, **options: Any) -> FitReport:
    """`rp.fit`, as a step that a resumed experiment does not repeat."""
    work = partial(fit, model, data, progress=journal.shows_progress(), **options)
    return journal.step(FitReport, work, model)


def table(scores: Sequence[Score]) -> dict[str, list]:
    return {name: [getattr(score, name) for score in scores] for name in Score._fields}


def draw_scores(axes: Axes, x: Sequence[float], scores: Sequence[Score], **style: Any) -> None:
    """A curve of gains with their errors. A fit that did not converge is hollow."""
    gains, errors, converged = (np.array(column) for column in zip(*scores, strict=True))
    line = axes.errorbar(x, gains, errors, marker="o", markersize=4, **style)[0]
    if not converged.all():
        hollow = {"color": line.get_color(), "markerfacecolor": "white", "markersize": 5}
        axes.plot(np.array(x)[~converged], gains[~converged], "o", zorder=5, **hollow)


def draw_baselines(axes: Axes, scores: dict[str, Score]) -> None:
    for name, score in scores.items():
        label = label_of(name) + ("" if score.converged else " (not converged)")
        axes.axhline(score.gain, color=colour_of(name), linestyle="--", linewidth=1, label=label)


def log_axis(axes: Axes, ticks: Sequence[float], label: str) -> None:
    axes.set(xscale="log", xlabel=label)
    axes.set_xticks(ticks, [f"{t / 1000:.3g}k" if t >= 1000 else f"{t:g}" for t in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
