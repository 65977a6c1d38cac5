"""Fitting a classifier: each readout learns from the patterns of its own class."""

import math
from dataclasses import astuple

import numpy as np
import torch

from rp_torch.contract import Gated
from rp_torch.data import Raster
from rp_torch.errors import ArgumentError
from rp_torch.optim.algorithm import FitReport, Metrics, Start, State


class PerClassFit:
    """Runs an algorithm from `start` for one class after another."""

    def __init__(self, model: Gated, raster: Raster, start: Start, seed: int) -> None:
        classes, self.codes = _classes(raster, len(model.circuits))
        self.model, self.raster, self.start, self.seed = model, raster, start, seed
        self.iteration = 0
        self.reports: list[FitReport] = []  # of the classes that are finished
        self._begin()  # this checks the options, before the model is changed

        model.classes = classes
        trial_codes = self.codes
        if raster.trials is not None:
            trials = np.unique(raster.trials, return_inverse=True)[1]
            trial_codes = np.unique(trials * len(classes) + self.codes) % len(classes)
        for name, codes in {"log_prior": self.codes, "log_trial_prior": trial_codes}.items():
            prior = model.get_buffer(name)
            prior.copy_(torch.from_numpy(np.log(np.bincount(codes) / len(codes))).to(prior.dtype))

    @property
    def done(self) -> bool:
        return self.inner.done and len(self.reports) == len(self.model.circuits) - 1

    @property
    def planned(self) -> int:
        left = len(self.model.circuits) - len(self.reports)
        return self.iteration - self.inner.iteration + left * self.inner.planned

    def step(self) -> Metrics:
        if self.inner.done:
            self.reports.append(self.inner.report())
            self._begin()
        metrics = self.inner.step()
        self.iteration += 1
        return {**metrics, "class": float(len(self.reports))}

    def report(self) -> FitReport:
        """Converged if every class has. The errors are taken over all the readouts reached."""
        reports, classes = [*self.reports, self.inner.report()], self.model.classes
        problems = [
            f"Class {label!r}: {report.message}"
            for label, report in zip(classes, reports, strict=False)
            if not report.converged
        ]
        if len(reports) < len(classes):
            problems.insert(
                0, f"The fit stopped before class {classes[len(reports)]!r}. Resume it."
            )
        penalties = {
            f"{label}/{kind}": strength
            for label, report in zip(classes, reports, strict=False)
            for kind, strength in report.penalties.items()
        }
        message = f"The fits of all {len(classes)} classes converged."
        if penalties:
            low, high = (f"{extreme(penalties.values()):.3g}" for extreme in (min, max))
            message += f" Their priors have l2 = {low if low == high else f'{low} to {high}'}."
        if problems:
            message = problems[0] + (f" {len(problems) - 1} more fell short." * (len(problems) > 1))
        rms = math.sqrt(sum(report.rms_error**2 for report in reports) / len(reports))
        largest = max(report.max_error for report in reports)
        return FitReport(not problems, self.iteration, rms, largest, 0.0, message, penalties)

    def _begin(self) -> None:
        index = len(self.reports)
        circuit, raster = self.model.circuits[index], self.raster[self.codes == index]
        seed = int(np.random.default_rng([self.seed, index]).integers(2**62))
        self.inner = self.start(circuit, raster, seed)

    def state_dict(self) -> State:
        return {
            "seed": self.seed,
            "iteration": self.iteration,
            "reports": [[bool(r.converged), *astuple(r)[1:]] for r in self.reports],
            "inner": self.inner.state_dict(),
        }

    def load_state_dict(self, state: State) -> None:
        self.seed, self.iteration = state["seed"], state["iteration"]
        self.reports = [FitReport(*fields) for fields in state["reports"]]
        self._begin()
        self.inner.load_state_dict(state["inner"])


def _classes(raster: Raster, n_classes: int) -> tuple[tuple[int | float | str, ...], np.ndarray]:
    """The sorted labels as plain values, and each pattern's position among them."""
    if raster.labels is None:
        raise ValueError(
            "A classifier needs labels, and these data have none. Pass "
            "rp.Raster(patterns, labels=...), with a label for each pattern."
        )
    values, codes = np.unique(raster.labels, return_inverse=True)
    classes = tuple((values if values.dtype.kind in "biuf" else values.astype(str)).tolist())
    if len(classes) == n_classes:
        return classes, codes
    listed = ", ".join(map(repr, classes[:10])) + ", …" * (len(classes) > 10)
    facts = f"The classifier has {n_classes} classes, and the labels have {len(classes)}: {listed}."
    if len(classes) > n_classes:
        raise ArgumentError(
            f"{facts} Set n_classes={len(classes)}, or leave some patterns out.", "n_classes"
        )
    missing = "Some class"
    for numbering in (range(n_classes), range(1, n_classes + 1)):
        if set(classes) < set(numbering):
            missing = f"Class {min(set(numbering) - set(classes))}"
            break
    raise ArgumentError(
        f"{missing} has no patterns. {facts} Add its patterns, or lower n_classes.", "n_classes"
    )
