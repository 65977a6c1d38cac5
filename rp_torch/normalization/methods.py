"""`rp.normalize`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rp_torch.checks import check_choice, check_count, check_options, warn
from rp_torch.models import EnergyModel, Estimate, RPClassifier
from rp_torch.normalization.annealed import annealed
from rp_torch.normalization.checked import cross_check
from rp_torch.normalization.exact import exact
from rp_torch.normalization.flat_histogram import wang_landau
from rp_torch.normalization.silent import silent


def normalize(
    model: EnergyModel | RPClassifier, method: str = "auto", seed: int | None = None, **options: Any
) -> Estimate:
    """Estimate log Z in nats, and keep it on the model until its parameters change.

    A classifier has each class normalized, and the least certain of those estimates is returned.

    Args:
        method: `"exact"` sums over all patterns, up to 28 neurons, or uses a closed form. `"ais"`
            is annealed importance sampling from independent neurons. `"wang_landau"` is a
            flat-histogram walk. `"silent"` counts the silent pattern in the model's samples.
            `"auto"` is exact where that is quick; otherwise it anneals, checks the result against
            other methods, and warns if they disagree.
        seed: fixes every draw.

    Options:
        tolerance: the standard error to aim for (0.005; for Wang–Landau 0.02). Not for `"exact"`.
            Beyond 300 neurons, the default of `"auto"` grows with their number.
        n_chains: the number of chains (1,024). Not for `"exact"` or `"auto"`.
    """
    estimator = _METHODS[check_choice("method", method, _METHODS)]
    check_options(f"method={method!r}", options, estimator)
    if isinstance(model, RPClassifier):
        estimates = [normalize(circuit, method, seed, **options) for circuit in model.circuits]
        return max(estimates, key=lambda estimate: estimate.stderr)
    if not isinstance(model, EnergyModel):
        raise ValueError(f"Expected an rp.EnergyModel to normalize, got {type(model).__name__}.")
    rng = np.random.default_rng(None if seed is None else check_count("seed", seed, minimum=0))
    estimate = estimator(model, rng, **options)
    if not np.isfinite(estimate).all():
        raise ValueError(
            f"log Z came out as {estimate.value} ± {estimate.stderr}. Check that the model's "
            "energy is finite for every pattern."
        )
    model.normalizer = estimate
    return estimate


def _auto(
    model: EnergyModel, rng: np.random.Generator, *, tolerance: float | None = None
) -> Estimate:
    if tolerance is None:  # a larger population's surprises, and their errors, are larger too
        tolerance = 0.005 * max(1, model.n_neurons / 300)
    estimate, problem = cross_check(model, rng, tolerance)
    if problem:
        warn(problem)
    return estimate


def _wang_landau(
    model: EnergyModel, rng: np.random.Generator, *, tolerance: float = 0.02, n_chains: int = 1024
) -> Estimate:
    seed = int(rng.integers(2**63))
    return wang_landau(model, seed=seed, tolerance=tolerance, n_chains=n_chains).log_z


_METHODS: dict[str, Callable[..., Estimate]] = {
    "auto": _auto,
    "exact": exact,
    "ais": annealed,
    "wang_landau": _wang_landau,
    "silent": silent,
}
