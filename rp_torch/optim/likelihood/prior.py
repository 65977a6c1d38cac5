"""The Gaussian prior on the readout: how hard each weight is pulled, and towards what."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import gammaln

from rp_torch.backends import Backend
from rp_torch.contract import Energy
from rp_torch.data import Raster
from rp_torch.data.redundancy import redundancy
from rp_torch.errors import ArgumentError
from rp_torch.optim.likelihood.count_steps import is_step, step_centres
from rp_torch.sampling.modes import fields_of

L2 = float | Mapping[str, float] | None

_WEAK = ("rates", "synchrony")  # kinds whose prior only keeps their weights finite
_OFTEN = 10  # events; chance hides as many once in 20,000 times


class Prior(NamedTuple):
    """The penalty ½ Σ precision · (λ − centre)², against the summed log-likelihood."""

    precision: np.ndarray
    centre: np.ndarray


def default_l2(model: Energy, raster: Raster) -> dict[str, float]:
    """A strength for each kind of feature in the model, before any cross-validation.

    The more features read a neuron, the less each one should matter, so their strength grows with
    their number per neuron. It also grows with `redundancy`, as the likelihood counts patterns
    that are nearly copies of their neighbours at full weight.
    """
    sizes: dict[str, int] = {}
    for kind, size, _ in model.feature_groups():
        sizes[kind] = sizes.get(kind, 0) + size
    repeats = redundancy(raster)
    fixed = {"rates": 0.1, "synchrony": 1.0, "pairs": 5.0 * repeats}
    # Beside rates, the other features only add correlations, and few patterns of many neurons show
    # spurious ones.
    crowded = 5 * model.n_neurons * repeats / len(raster) if "rates" in sizes else 0.0
    least = min(max(crowded, 0.5), 50)

    def strength(size: int) -> float:
        per_neuron = min(0.75 * size / model.n_neurons, 50)
        if is_step(model).any():  # it is wired from data, and some of its weights should be large
            per_neuron *= min(1, math.sqrt(size * repeats / len(raster)))
        return repeats * max(per_neuron, least)

    return {kind: fixed.get(kind, strength(size)) for kind, size in sizes.items()}


def strengths(model: Energy, raster: Raster, l2: L2) -> dict[str, float]:
    """`l2` as a strength for each kind. One number sets all kinds but rates and synchrony."""
    chosen = default_l2(model, raster)
    if l2 is None:
        return chosen
    if not isinstance(l2, Mapping):
        l2 = dict.fromkeys([k for k in chosen if k not in _WEAK] or chosen, l2)
    for kind, value in l2.items():
        if kind not in chosen:
            raise ArgumentError(
                f"Expected l2 for this model's {', '.join(chosen)}; got {kind!r}.", "l2"
            )
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= value < math.inf:
            raise ArgumentError(f"Expected l2 to be a number from 0 up, got {value!r}.", "l2")
    return chosen | {kind: float(value) for kind, value in l2.items()}


def unset_kinds(model: Energy, l2: L2) -> list[str]:
    """The kinds with weights to learn whose strength `l2` leaves open, but rates and synchrony."""
    if l2 is not None and not isinstance(l2, Mapping):
        return []
    kinds = dict.fromkeys(group.kind for group in model.feature_groups() if not group.frozen)
    return [kind for kind in kinds if kind not in _WEAK and kind not in (l2 or {})]


def make_prior(model: Energy, raster: Raster, l2: Mapping[str, float]) -> Prior:
    """Rates are pulled towards independent neurons, synchrony as below, and the rest towards 0."""
    groups = [group[:2] for group in model.feature_groups()]
    n, centres = model.n_neurons, step_centres(model, raster)
    if ("rates", n) in groups:
        centres["rates", n] = fields_of(raster.patterns.numpy())
    if ("synchrony", n + 1) in groups:
        centres["synchrony", n + 1] = _synchrony_centre(raster, sets_rate="rates" not in l2)
    return Prior(
        np.concatenate([np.full(size, l2[kind]) for kind, size in groups]),
        # Where a composite holds a kind twice, the first one takes its centre.
        np.concatenate([centres.pop((kind, size), np.zeros(size)) for kind, size in groups]),
    )


def with_exclusions(prior: Prior, backend: Backend, raster: Raster, counts: np.ndarray) -> Prior:
    """`prior`, centred on a high cost for the projections that the data rule out.

    These never fire, although among independent neurons they often would. A pull towards 0 would
    leave each of them a share of the probability that no pattern uses. The cost is the one at
    which the recording would show such a projection about once.
    """
    groups = backend.model.feature_groups()
    kinds = np.repeat([group.kind for group in groups], [group.size for group in groups])
    never = (kinds == "projections") & (counts == 0)
    if not (never.any() and "rates" in kinds):
        return prior
    some = raster.patterns.numpy()[:: 1 + raster.patterns.numel() // 2**22]
    seen = backend.feature_counts(torch.from_numpy(np.random.default_rng(0).permuted(some, axis=0)))
    expected = seen * len(raster) / len(some) / redundancy(raster)
    excluded = never & (np.minimum(seen, expected) >= _OFTEN)
    return prior._replace(centre=np.where(excluded, np.log1p(expected), prior.centre))


def _synchrony_centre(raster: Raster, sets_rate: bool) -> np.ndarray:
    """A rising cost on spike counts above the data's largest, which no gradient would hold down."""
    n = raster.n_neurons
    seen = np.bincount(raster.patterns.numpy().sum(1, dtype=np.int64), minlength=n + 1)
    k = np.arange(n + 1)
    excess = np.maximum(k - np.flatnonzero(seen)[-1], 0)
    cost = 0.5 * excess + 0.1 * excess**2
    if sets_rate:  # without rates to lean on, the table itself must outweigh the binomial's bulk
        alone = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1) - np.log(np.maximum(seen, 0.5))
        cost += alone - alone[seen.argmax()]
    return cost
