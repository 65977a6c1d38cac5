"""A model as a null hypothesis: is a statistic of the data like that of the model's rasters?"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from rp_torch import contract, seeding
from rp_torch.checks import MOST_ENUMERATED, check_choice, check_count
from rp_torch.contract.matching import HasUnits, Patterns
from rp_torch.data import Raster
from rp_torch.errors import ArgumentError
from rp_torch.evaluation.distributions import exact_distribution
from rp_torch.models import EnergyModel
from rp_torch.models.parts import energy_alone
from rp_torch.normalization.exact import patterns_of

_BYTES = 2**26  # of patterns that are drawn at once


@runtime_checkable
class Simulator(HasUnits, Protocol):
    """A model of patterns in their context, such as `rp.Conditional`."""

    def simulate(self, raster: Raster, *, seed: int | None = None) -> Raster: ...


@dataclass(frozen=True, eq=False)
class SurrogateTest:
    """A statistic of the data among those of surrogates. `surrogate_test` makes it.

    Attributes:
        pvalue: a float, or an array with the shape of the statistic.
        observed: the statistic of the data.
        null: the statistic of each surrogate, `[surrogates, ...]`.
    """

    pvalue: float | np.ndarray
    observed: float | np.ndarray
    null: np.ndarray = field(repr=False)


def surrogate_test(
    model: EnergyModel | Simulator,
    data: Patterns,
    statistic: Callable[[Raster], Tensor | ArrayLike],
    *,
    n_surrogates: int = 999,
    alternative: str = "two-sided",
    seed: int | None = None,
) -> SurrogateTest:
    """Returns the `SurrogateTest` of the hypothesis that `model` made `data`.

    A surrogate is `data` with new patterns from the model, and the same trials, times and
    covariates. One-sided, p = (1 + surrogates at least as extreme) / (1 + surrogates): uniform
    under the null, or larger where values tie. Two-sided, it is twice the smaller of the two.

    Test held-out data, from a fit to much more: the fit's own noise counts against the model. And
    unless the model is an `rp.Conditional`, the null includes that bins are independent in time.

    Args:
        data: `[patterns, neurons]`.
        statistic: takes a `Raster`, and returns a number or an array. Each entry gets its own
            p-value, with no correction for their number.
        alternative: `"greater"` if only a large value in the data counts, or `"less"`.
        seed: fixes the surrogates.

    Example:
        >>> def all_fire(raster):
        ...     return raster.patterns.all(1).sum()
        >>> data = [[0, 0, 0], [1, 1, 1]] * 100
        >>> rp.evaluation.surrogate_test(rp.Independent(3), data, all_fire, seed=0).pvalue
        0.002
    """
    check_choice("alternative", alternative, ("two-sided", "greater", "less"))
    n = check_count("n_surrogates", n_surrogates)
    if not callable(statistic):
        raise ArgumentError(
            f"Expected statistic to be a function of a Raster, got {type(statistic).__name__}.",
            "statistic",
        )
    raster = contract.matched(model if isinstance(model, Simulator) else energy_alone(model), data)
    contract.check_bin_size(model, raster)
    described = raster.counts if getattr(model, "counts", False) is True else raster.patterns
    observed = _measure(statistic, raster.with_counts(described.clone()), "the data")
    surrogates = _surrogates(model, raster, n, seeding.generator(seed))
    null = np.stack([_measure(statistic, x, "a surrogate", observed.shape) for x in surrogates])

    tied = np.isclose(null, observed, rtol=1e-12, atol=0)  # the same sum in another order
    greater, less = (
        (1 + (side | tied).sum(0)) / (1 + n) for side in (null > observed, null < observed)
    )
    both = np.minimum(2 * np.minimum(greater, less), 1)
    pvalue = {"two-sided": both, "greater": greater, "less": less}[alternative]
    if observed.ndim:
        return SurrogateTest(pvalue, observed, null)
    return SurrogateTest(float(pvalue), float(observed), null)


def _surrogates(
    model: EnergyModel | Simulator, raster: Raster, n: int, rng: np.random.Generator
) -> Iterator[Raster]:
    if isinstance(model, Simulator):
        for _ in range(n):
            yield model.simulate(raster, seed=int(rng.integers(2**62)))
    elif model.n_neurons <= MOST_ENUMERATED:
        cumulative = exact_distribution(model).probabilities.cumsum()
        for _ in range(n):
            codes = cumulative.searchsorted(cumulative[-1] * rng.random(len(raster)), side="right")
            yield _with_patterns(raster, patterns_of(torch.from_numpy(codes), model.n_neurons))
    else:
        at_once = max(_BYTES // raster.patterns.numel(), 1)
        for done in range(0, n, at_once):
            size = min(at_once, n - done) * len(raster)
            drawn = model.sample(size, seed=int(rng.integers(2**62))).to("cpu", torch.uint8)
            # Dealt out at random, so that what memory a chain has left shows in no surrogate.
            for rows in rng.permutation(size).reshape(-1, len(raster)):
                yield _with_patterns(raster, drawn[rows])


def _with_patterns(raster: Raster, patterns: Tensor) -> Raster:
    surrogate = copy.copy(raster)
    surrogate.patterns = patterns
    return surrogate


def _measure(
    statistic: Callable[[Raster], Tensor | ArrayLike],
    raster: Raster,
    what: str,
    shape: tuple[int, ...] | None = None,
) -> np.ndarray:
    result = statistic(raster)
    values = np.array(result.detach().cpu().double().numpy() if torch.is_tensor(result) else result)
    if values.dtype.kind not in "biuf" or np.isnan(values).any():
        raise ArgumentError(
            f"Expected statistic to return numbers without NaN, got {result!r} for {what}. Give it "
            "a value for every raster, also where a neuron is silent.",
            "statistic",
        )
    if shape not in (None, values.shape):
        raise ArgumentError(
            f"Expected statistic to keep its shape, got {shape} for the data and {values.shape} "
            f"for {what}. Pad it to a fixed length.",
            "statistic",
        )
    return values.astype(float)
