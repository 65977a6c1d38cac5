"""The one loop that runs an algorithm, for `rp.fit`, Lightning, `autofit` and the experiments."""

import copy
import dataclasses
import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from time import perf_counter as now
from typing import Any

from rp_torch import contract, normalization
from rp_torch.checks import warn
from rp_torch.contract.matching import Patterns
from rp_torch.errors import ConvergenceWarning
from rp_torch.optim.algorithm import FitReport, Metrics, State
from rp_torch.optim.ranks import ALONE, Ranks
from rp_torch.optim.structure.pruning import Pruning
from rp_torch.optim.table import find_method, start_algorithm
from rp_torch.progress import bar, showing

Callback = Callable[["Loop", Metrics], None]  # called after each step
Normalize = bool | Callable[[Any], object]  # whether to call `rp.normalize`, or what to call


class Loop:
    """A fit in progress. The arguments are those of `rp.fit`, and the `ranks` that share the work.

    Attributes:
        method: the row of the table that fits this model.
        algorithm: its state, with `iteration`, `planned` and `done`.
        seconds: the time spent on it so far, without that of callbacks.
    """

    def __init__(
        self,
        model: Any,
        data: Patterns,
        *,
        rule: str = "gradient",
        prune: Pruning | str | None = None,
        seed: int | None = None,
        ranks: Ranks = ALONE,
        resume: State | None = None,
        **options: Any,
    ) -> None:
        """`resume` is a `state_dict` that was saved together with the model's present state."""
        self.model, self.method = model, find_method(model, rule)
        self.seed, self.seconds = ranks.agree_on_seed(seed), 0.0
        raster = contract.matched(model, data, rename=True)
        restored = resume and copy.deepcopy(model.state_dict())
        with self._working():
            self.algorithm = start_algorithm(
                self.method, model, raster, options, prune, self.seed, ranks
            )
            if resume:
                model.load_state_dict(restored)  # starting may have set first weights
                self.algorithm.load_state_dict(resume["algorithm"])
                self.seconds = resume["seconds"]
        model.unit_ids = raster.unit_ids if raster.has_unit_names else None
        model.bin_size = raster.bin_size

    def step(self) -> Metrics:
        """Take one step, and return its metrics."""
        with self._working():
            return self.algorithm.step()

    def run(
        self,
        *callbacks: Callback,
        deadline: float = math.inf,
        until: Callable[["Loop"], bool] = lambda _: False,
        progress: bool = False,
    ) -> None:
        """Step until the algorithm is done, `until` holds, or the next step would end too late.

        The deadline is a time on the clock of `time.perf_counter`.
        """
        last_step = 0.0
        with closing(ProgressBar(self, progress)) as show, showing(progress):
            while not (self.algorithm.done or until(self)) and now() + last_step < deadline:
                before = now()
                metrics = self.step()
                last_step = now() - before
                show(self, metrics)
                for callback in callbacks:
                    callback(self, metrics)

    def report(self) -> FitReport:
        """Judge the model as it stands. With several ranks, all must call it together."""
        with self._working():
            report = self.algorithm.report()
        self.model.penalties = dict(report.penalties)
        return dataclasses.replace(report, seconds=self.seconds)

    def finish(
        self,
        report: FitReport | None = None,
        *,
        normalize: Normalize = True,
        progress: bool = False,
    ) -> FitReport:
        """Warn of an unconverged fit, normalize the model, and return the report."""
        with showing(progress):
            report = report or self.report()
        if not report.converged:
            options = [field.name for field in dataclasses.fields(self.method.options)]
            helps = [name for name in options if name in ("max_iterations", "epochs", "lr", "l2")]
            warn(ConvergenceWarning(report.message, report, *helps))
        if normalize and self.method.normalizes:
            default = partial(normalization.normalize, seed=self.seed, progress=progress)
            (normalize if callable(normalize) else default)(self.model)
        return report

    def state_dict(self) -> State:
        """What `resume` takes. With several ranks, all must call it together."""
        return {"algorithm": self.algorithm.state_dict(), "seconds": self.seconds}

    @contextmanager
    def _working(self) -> Iterator[None]:
        started = now()
        with contract.evaluating(self.model):
            yield
        self.seconds += now() - started


class ProgressBar:
    """A callback that shows one bar for the whole fit; with None, only on a terminal."""

    def __init__(self, loop: Loop, shown: bool | None) -> None:
        fit = loop.algorithm
        self.bar = bar("Fitting", shown, initial=fit.iteration, total=fit.planned)

    def __call__(self, loop: Loop, metrics: Metrics) -> None:
        self.bar.total = loop.algorithm.planned
        if "rms_error" in metrics:
            self.bar.set_postfix_str(f"feature error {metrics['rms_error']:.2f} SD", refresh=False)
        elif "flow" in metrics:
            self.bar.set_postfix_str(f"flow {metrics['flow']:.3f}", refresh=False)
        self.bar.update()

    def close(self) -> None:
        self.bar.close()
