"""Maximum entropy for given means of the features, without the patterns that they came from.

The likelihood depends on data through those means alone. But a fit also reads patterns, to start
its chains and to shape its steps. A first guess stands in for them, and then the model's own.
"""

import dataclasses
import itertools

import numpy as np
import torch
from scipy.special import expit, logit
from torch import Tensor, nn

from rp_torch import seeding
from rp_torch.backends import Backend, select
from rp_torch.checks import check_count, check_options
from rp_torch.contract import Energy, read_readout
from rp_torch.errors import ArgumentError
from rp_torch.nn.arrays import Numbers, one_each
from rp_torch.optim.algorithm import FitReport
from rp_torch.optim.likelihood.chains import model_patterns
from rp_torch.optim.likelihood.linear import LikelihoodOptions
from rp_torch.optim.likelihood.newton import exact_moments
from rp_torch.optim.likelihood.objective import Objective, StandIn
from rp_torch.optim.loop import Loop
from rp_torch.optim.table import find_method

_SUMMED, _SAMPLED = 10**8, 10**5  # the patterns that exact means are taken to be worth
_STAND_INS = 20_000
_ROUGH = (100, 200)  # the steps of the fits that only make better stand-ins


def fit_means(
    model: Energy,
    means: Numbers,
    *,
    n_patterns: int | None = None,
    seed: int | None = None,
    progress: bool = True,
    normalize: bool = True,
    **options: object,
) -> FitReport:
    """Train `model` in place until its features have the given means, and normalize it.

    Args:
        model: a readout of fixed 0/1 features, such as `rp.Pairwise` or `rp.RPCircuit`.
        means: `[features]` in the order of the readout, as from `rp.evaluation.feature_means`.
        n_patterns: how many independent patterns they were counted in. As in `rp.fit`, that sets
            how closely they are matched, and how much the prior counts. By default it is 10⁸
            where the fit sums over all patterns, and 10⁵ where it samples.
        seed: fixes every draw.
        progress: show a progress bar.
        normalize: end with `rp.normalize(model)`.
        options: those of `rp.fit` for `rule="gradient"`.

    Returns:
        How the fit ended. It has not converged, and warns, if no distribution has these means.

    Example:
        >>> model = rp.Pairwise(2)  # two rates, and how often both fire
        >>> rp.optim.fit_means(model, [0.2, 0.3, 0.1], progress=False).converged
        True
        >>> model.log_prob([1, 1]).exp()
        tensor(0.1000)
    """
    check_options("fit_means", options, LikelihoodOptions)
    backend, targets = _checked(model, means)
    summed = options.get("optimizer") != "nesterov" and exact_moments(backend) is not None
    default = _SUMMED if summed else _SAMPLED
    n = default if n_patterns is None else check_count("n_patterns", n_patterns)
    seed, names = seeding.resolve(seed), (model.unit_ids, model.bin_size)
    rng = np.random.default_rng([seed, 2])
    raster = StandIn(_first_guess(backend, targets, rng), targets, n)
    limit = LikelihoodOptions(**options).max_iterations  # type: ignore[arg-type]

    seconds, steps = 0.0, 0
    for most in [*(_ROUGH if limit > 2 * sum(_ROUGH) else ()), None]:
        budget = {"max_iterations": limit - steps if most is None else 5 if summed else most}
        loop = Loop(model, raster, seed=seed, **(options | budget))  # type: ignore[arg-type]
        model.unit_ids, model.bin_size = names
        loop.run(progress=progress)
        seconds, steps = seconds + loop.seconds, steps + loop.algorithm.iteration
        if most is not None:
            raster = StandIn(model_patterns(backend, raster, _STAND_INS, rng), targets, n)
    report = dataclasses.replace(loop.report(), iterations=steps, seconds=seconds)
    objective = Objective(model, raster, options.get("l2"), "default")  # type: ignore[arg-type]
    return loop.finish(_judged(report, objective, read_readout(model)), normalize=normalize)


def _checked(model: Energy, means: Numbers) -> tuple[Backend, np.ndarray]:
    if not isinstance(model, nn.Module) or find_method(model, "gradient").name != "gradient":
        raise ValueError(
            "Means determine only a readout of fixed 0/1 features, such as that of rp.Pairwise or "
            f"rp.RPCircuit; got {type(model).__name__}. Fit it to patterns with rp.fit."
        )
    if not isinstance(model, Energy):
        raise ValueError("Expected one model. Fit each of a classifier's circuits on its own.")
    if isinstance(means, tuple) and hasattr(means, "mean"):
        raise ArgumentError("Expected the means alone. Pass .mean and .n_patterns.", "means")
    targets = one_each("means", means, model.n_features)
    if targets.min() < 0 or targets.max() > 1:
        raise ArgumentError(
            f"Expected means from 0 to 1, got {targets.min():g} to {targets.max():g}. They are the "
            "shares of patterns in which a feature is on: not counts, rates in Hz or covariances.",
            "means",
        )
    return select(model, host=True), targets


def _first_guess(backend: Backend, targets: np.ndarray, rng: np.random.Generator) -> Tensor:
    """Neurons that share a random gain, with the level and spread that come nearest the means."""
    model, groups = backend.model, backend.model.feature_groups()
    edges = np.cumsum([group.size for group in groups])[:-1]
    known = {group.kind: part for group, part in zip(groups, np.split(targets, edges), strict=True)}
    n, rates, synchrony = model.n_neurons, known.get("rates"), known.get("synchrony")
    odds = np.zeros(n) if rates is None or len(rates) != n else logit(rates.clip(1e-6, 1 - 1e-6))

    if synchrony is not None and len(synchrony) == n + 1 and synchrony.any():
        counts = rng.choice(n + 1, (_STAND_INS, 1), p=synchrony / synchrony.sum())
        ranks = np.argsort(-odds - rng.gumbel(size=(_STAND_INS, n)), axis=1).argsort(1)
        return torch.from_numpy(ranks < counts).to(torch.uint8)

    def draw(size: int, level: float, spread: float) -> Tensor:
        gains = level + spread * rng.standard_normal((size, 1))
        fired = rng.random((size, n), np.float32) < expit((odds + gains).astype(np.float32))
        return torch.from_numpy(fired).to(torch.uint8)

    def distance(setting: tuple[float, float]) -> float:
        found = backend.feature_counts(draw(1024, *setting)) / 1024
        return np.square(np.sqrt(found) - np.sqrt(targets)).sum()

    levels = np.arange(-6, 2.1, 0.5) if rates is None else np.arange(-1.5, 0.1, 0.25)
    return draw(_STAND_INS, *min(itertools.product(levels, (0, 0.5, 1, 1.5)), key=distance))


def _judged(report: FitReport, objective: Objective, readout: np.ndarray) -> FitReport:
    """The report, unless only the prior stops the weights from running after impossible means."""
    gaps = np.abs(objective.gradient(readout, objective.means))  # what the prior holds open
    if not (gaps > np.maximum(10 * objective.sd, 1e-4)).any():
        return report
    message = (
        "The fit does not reach the means: either no distribution has them, or l2 is too strong. "
        "Check that they are in the order of the features, and that no pair fires more often than "
        "one of its neurons."
    )
    return dataclasses.replace(report, converged=False, message=message)
