"""What the report says of a conditional model: what explains the patterns, and what they tell."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from rp_torch.data import Raster
from rp_torch.decoding import Decoding, decode
from rp_torch.decoding.grid import Categories, Grid
from rp_torch.decoding.posterior import calibration_of
from rp_torch.evaluation import Evaluation
from rp_torch.evaluation.explained import explained_bits_of
from rp_torch.models import Conditional, Estimate
from rp_torch.models.drives import History
from rp_torch.models.parts import parts_of
from rp_torch.report import context_figures as figures
from rp_torch.report.verdict import Finding, with_error

_DECODED = 2**25  # bins times points, at most
_WORDS = {
    "rates": "beyond one rate for all neurons",
    "covariates": "beyond the rates",
    "past": "beyond all of the above",
    "interactions": "beyond neurons that are independent given their context",
}


class Decoded(NamedTuple):
    """A covariate decoded from the first test bins, and how well."""

    decoding: Decoding
    truth: np.ndarray
    grid: Grid

    @property
    def numbers(self) -> dict[str, float]:
        errors, coverage = self.decoding.errors(self.truth), self.decoding.covers(self.truth).mean()
        if isinstance(self.grid, Categories):
            return {"accuracy": float(1 - errors.mean()), "coverage": float(coverage)}
        return {"median_error": float(np.median(errors)), "coverage": float(coverage)}

    def __str__(self) -> str:
        numbers, grid = self.numbers, self.grid
        if isinstance(grid, Categories):
            text = f"The right one of {len(grid):,} categories in {numbers['accuracy']:.1%} of bins"
        else:
            text = f"A median error of {numbers['median_error']:.3g}"
            if grid.wraps.all() and np.allclose(grid.extent, 2 * math.pi, rtol=1e-3):
                text += f" ({math.degrees(numbers['median_error']):.1f} degrees)"
        return f"{text}; the 90% region holds the truth in {numbers['coverage']:.0%} of bins."


class ContextAnalysis:
    """The measurements that the page and a run's metrics share, each made when first needed."""

    def __init__(self, evaluation: Evaluation, train: Raster | None, seed: int | None) -> None:
        assert isinstance(evaluation.model, Conditional)
        self.model, self.test = evaluation.model, evaluation.raster
        self.evaluation, self.train, self.seed = evaluation, train, seed

    @cached_property
    def explained(self) -> dict[str, Estimate]:
        """Empty without training data, to which the smaller models are fitted."""
        if self.train is None:
            return {}
        return explained_bits_of(self.model, self.train, self.evaluation, self.seed)

    @cached_property
    def decoded(self) -> dict[str, Decoded]:
        decoded = {}
        for name in self.model.calibrations:
            grid = calibration_of(self.model, name).grid
            part = self.test[: _DECODED // len(grid)]
            decoded[name] = Decoded(decode(self.model, part, name), part.covariates[name], grid)
        return decoded

    def contents(self) -> Iterator[tuple[str, str, str, Callable[[], Figure]]]:
        """Each figure's name, title, caption and plot."""
        if self.explained:
            yield (
                "explained",
                "What explains the activity",
                "Each bar is what one more part adds to the test likelihood, with one standard "
                "error; the smaller models are fitted anew. What two parts both tell goes to the "
                "first, so a hollow bar shows the covariates when the past comes before them.",
                partial(figures.plot_explained, self.explained),
            )
        for k, (name, decoded) in enumerate(self.decoded.items()):
            suffix = f"_{k + 1}" if k else ""  # a covariate's name may not suit a file
            yield (
                f"tuning{suffix}",
                f"Tuning to {name}",
                "The most strongly tuned neurons, with the rest of the model at its average. Dots, "
                "where shown, are the rates in the test data. A curve is flatter than they are "
                "where the past or the other neurons account for part of the tuning.",
                partial(figures.plot_tuning, self.model, self.test, name),
            )
            yield (
                f"decoded{suffix}",
                f"Decoded and true {name}",
                f"From the test patterns alone; shading is the posterior. {decoded}",
                partial(
                    figures.plot_decoding,
                    decoded.decoding,
                    decoded.truth,
                    bin_size=self.test.bin_size,
                    name=name,
                ),
            )
        for k, drive in enumerate(d for d in self.model.drives if isinstance(d, History)):
            yield (
                "history" + (f"_{k + 1}" if k else ""),
                "History filters",
                "What one spike adds to the log-odds of firing in later bins. Below 0 it "
                "suppresses." + " The hidden layer's share is not shown." * bool(drive.hidden),
                partial(figures.plot_filters, drive, self.test),
            )

    def findings(self) -> Iterator[Finding]:
        caveat = (
            "A likelihood given the past or a covariate answers another question than one without: "
            "set it only beside models that were given the same."
        )
        if not self.explained:
            text = f"Pass train= to have them divided among the model's parts. {caveat}"
            yield Finding("neutral", "What explains the bits is not known.", text)
        else:
            bits = {name: self.explained[name] for name in _WORDS if name in self.explained}
            points = tuple(
                (figures.PARTS[name].capitalize(), f"{with_error(value, '+')}, {_WORDS[name]}.")
                for name, value in bits.items()
            )
            yield Finding("neutral", "Bits per pattern that each part explains.", caveat, points)
            if (added := bits.get("interactions")) and added.value < 2 * added.stderr:
                advice = "Without the energy it fits and scores far sooner: model=independent."
                yield Finding("neutral", "Interactions add nothing clear.", advice=advice)
        for name, decoded in self.decoded.items():
            if decoded.numbers["coverage"] >= 0.8:
                yield Finding("neutral", f"Decoding {name}.", str(decoded))
            else:
                advice = f"Look for drift in the tuning to {name} between training and test data."
                headline = f"The decoder of {name} is too sure of itself."
                yield Finding("caution", headline, str(decoded), advice=advice)


def context_of(model: Conditional) -> str:
    """What the model is given, such as "angle and the past"."""
    return " and ".join([*model.covariates, *["the past"] * bool(parts_of(model).reach)])
