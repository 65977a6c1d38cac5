"""The measurements of a fitted model that the report and a run's metrics share."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np

from rp_torch.checks import MOST_ENUMERATED
from rp_torch.contract.matching import Patterns
from rp_torch.decoding import Decoding, decode
from rp_torch.decoding.grid import Categories, Grid
from rp_torch.decoding.posterior import calibration_of
from rp_torch.decoding.result import describe_method
from rp_torch.evaluation import evaluate
from rp_torch.evaluation.explained import explained_bits_of, independent_model, smaller_models
from rp_torch.evaluation.likelihood import difference
from rp_torch.evaluation.samples import default_size
from rp_torch.models import Conditional, Estimate, Model
from rp_torch.models.parts import observation_of, parts_of, raster_for

_DECODED = 2**25  # bins times points, at most
_DRAWN, _FEWEST_DRAWS = 2**27, 2048  # draws times neurons, at most, unless that leaves too few


class Decoded(NamedTuple):
    """A covariate decoded from the first test bins, and how well."""

    decoding: Decoding
    truth: np.ndarray
    grid: Grid

    @property
    def numbers(self) -> dict[str, float]:
        """The columns of `Decoding.scores`, with a baseline's name before its own, and coverage."""
        numbers = {
            key if name == "decoded" else f"{name}_{key}": float(value)
            for name, row in self.decoding.scores(self.truth).iterrows()
            for key, value in row.items()
        }
        return numbers | {"coverage": float(self.decoding.covers(self.truth).mean())}

    def __str__(self) -> str:
        numbers, grid = self.numbers, self.grid

        def score(prefix: str) -> str:
            if isinstance(grid, Categories):
                return f"the right category in {numbers[f'{prefix}accuracy']:.1%} of bins"
            error = numbers[f"{prefix}median_error"]
            text = f"a median error of {error:.3g}"
            if grid.wraps.all() and np.allclose(grid.extent, 2 * math.pi, rtol=1e-3):
                text += f" ({math.degrees(error):.1f} degrees)"
            return text + (f" and R² {numbers[f'{prefix}r2']:.2f}" if "r2" in numbers else "")

        text = (
            f"Decoded {describe_method(self.decoding)}: {score('')}, and the 90% region holds the "
            f"truth in {numbers['coverage']:.0%} of bins. "
        )
        if "wiener" in self.decoding.baselines:
            text += f"The usual decoder, a Wiener filter, gives {score('wiener_')}. "
        return f"{text}Chance, a constant guess from the training data, gives {score('chance_')}."


class Assessment:
    """A model on its test data, and on its training data if that is known.

    Attributes:
        parts, observation: the model's energy and drives, and whether it describes counts.
        plain: the model's energy if it has no drives, so that one distribution serves every bin.
        fitted: the training data, or else the test data in its place.
        evaluation, trained: the model's scores on the test and the training data.
        independent, gain: the test score of independent neurons, and the model's gain over it.
    """

    def __init__(
        self,
        model: Model,
        test: Patterns,
        train: Patterns | None,
        seed: int | None,
        smaller: Callable[[], dict[str, Conditional]] | None = None,
    ) -> None:
        """`smaller` gives the `smaller_models`, if the caller has begun to fit them."""
        self._smaller = smaller
        self.model, self.parts, self.seed = model, parts_of(model), seed
        self.observation = observation_of(model)
        self.plain = None if self.parts.drives else self.parts.energy
        self.test = raster_for(model, test)
        self.train = None if train is None else raster_for(model, train)
        self.fitted = self.train or self.test
        draws = None
        if self.plain is not None and self.plain.n_neurons > MOST_ENUMERATED:
            # Ten draws for each test pattern widen the error of a comparison by only 5%.
            draws = min(max(10 * len(self.test), 10_000), default_size(self.plain))
            draws = min(draws, max(_DRAWN // self.plain.n_neurons, _FEWEST_DRAWS))
        self.evaluation = evaluate(model, self.test, n_samples=draws, seed=seed)
        self.trained = None if self.train is None else evaluate(model, self.train, seed=seed)
        self.baseline = independent_model(self.fitted, self.observation)
        self.independent = evaluate(self.baseline, self.test, n_samples=draws, seed=seed)
        self.gain = difference(self.evaluation, self.independent)

    @cached_property
    def explained(self) -> dict[str, Estimate]:
        """Empty without drives, or without training data to fit the smaller models to."""
        if self.train is None or not self.parts.drives:
            return {}
        fit = self._smaller or partial(smaller_models, self.model, self.train, self.seed)
        return explained_bits_of(self.evaluation, fit(), self.train, self.seed)

    @cached_property
    def decoded(self) -> dict[str, Decoded]:
        """By name, each covariate of which the model has a decoder."""
        model, decoded = cast(Conditional, self.model), {}
        for name in getattr(model, "calibrations", ()):
            grid = calibration_of(model, name).grid
            part = self.test[: _DECODED // len(grid)]
            decoded[name] = Decoded(decode(model, part, name), part.covariates[name], grid)
        return decoded
