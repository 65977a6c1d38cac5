"""`rp.normalize`."""

from collections.abc import Callable

import numpy as np

from rp_torch import seeding
from rp_torch.checks import check_choice, check_options, warn
from rp_torch.contract import Energy, Estimate, Gated
from rp_torch.errors import NormalizerWarning
from rp_torch.normalization.ais import annealed
from rp_torch.normalization.cross_check import cross_check
from rp_torch.normalization.exact import exact
from rp_torch.normalization.silent import silent
from rp_torch.normalization.wang_landau import wang_landau
from rp_torch.progress import showing


def normalize(
    model: Energy | Gated,
    method: str = "auto",
    seed: int | None = None,
    *,
    progress: bool = False,
    **options: float,
) -> Estimate:
    """Returns log Z in nats with its error, and keeps it on the model until the model changes.

    A classifier has each class normalized, and the least certain of those estimates is returned.

    Args:
        method: `"exact"` sums over all patterns, up to 28 neurons, or uses a closed form. `"ais"`
            is annealed importance sampling from independent neurons. `"wang_landau"` is a
            flat-histogram walk. `"silent"` counts the silent pattern in the model's samples.
            `"auto"` is exact where that is quick; otherwise it anneals, checks the result against
            other methods, and warns if they disagree.
        seed: fixes every draw.
        progress: show a bar for stages that take more than a second.

    Options:
        tolerance: the standard error to aim for (0.005; for Wang–Landau 0.02). Not for `"exact"`.
            Beyond 300 neurons, the default of `"auto"` grows with their number.
        n_chains: the number of chains (1,024). Not for `"exact"` or `"auto"`.

    Example:
        >>> rp.normalize(rp.Pairwise(10))  # untrained, so log Z = 10 log 2
        Estimate(value=6.93..., stderr=0.0)
    """
    estimator = _METHODS[check_choice("method", method, _METHODS)]
    check_options(f"method={method!r}", options, estimator)
    if isinstance(model, Gated):
        estimates = [
            normalize(circuit, method, seed, progress=progress, **options)
            for circuit in model.circuits
        ]
        return max(estimates, key=lambda estimate: estimate.stderr)
    if not isinstance(model, Energy):
        raise ValueError(f"Expected an rp.EnergyModel to normalize, got {type(model).__name__}.")
    with showing(progress):
        estimate = estimator(model, seeding.generator(seeding.resolve(seed)), **options)
    if not np.isfinite(estimate).all():
        raise ValueError(
            f"log Z came out as {estimate.value} ± {estimate.stderr}. Check that the model's "
            "energy is finite for every pattern."
        )
    model.normalizer = estimate
    return estimate


def default_tolerance(n_neurons: int) -> float:
    """In nats. A larger population's surprises, and their errors, are larger too."""
    return 0.005 * max(1, n_neurons / 300)


def _auto(model: Energy, rng: np.random.Generator, *, tolerance: float | None = None) -> Estimate:
    if tolerance is None:
        tolerance = default_tolerance(model.n_neurons)
    estimate, problem = cross_check(model, rng, tolerance)
    if problem:
        warn(NormalizerWarning(problem, "l2"))
    return estimate


def _wang_landau(
    model: Energy, rng: np.random.Generator, *, tolerance: float = 0.02, n_chains: int = 1024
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
