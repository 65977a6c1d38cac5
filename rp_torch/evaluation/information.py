"""Entropy, multi-information and divergences, as sums over patterns or as means over draws."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import entr, expit, logsumexp
from torch import Tensor, nn

from rp_torch import contract, seeding
from rp_torch.backends import select
from rp_torch.checks import MOST_ENUMERATED, check_choice, warn
from rp_torch.data import Raster
from rp_torch.errors import ArgumentError
from rp_torch.evaluation.counting import CORRECTIONS, counted_entropy
from rp_torch.evaluation.distributions import (
    Distribution,
    Empirical,
    check_summable,
    chunks_of,
    summed_log_z,
)
from rp_torch.evaluation.likelihood import LN2
from rp_torch.evaluation.samples import Enumeration, Sample, sample_of
from rp_torch.models import EnergyModel, Estimate
from rp_torch.models.parts import energy_alone

Source = EnergyModel | Distribution

_UNSEEN = 0.1  # if more of the data are patterns seen once, no correction can be relied on


def entropy(
    model: Source,
    *,
    bits: bool = False,
    n_samples: int | None = None,
    seed: int | None = None,
    exact: bool = False,
    correction: str = "chao",
) -> Estimate:
    """Returns H = −⟨log p⟩ in nats per pattern, with its standard error.

    Up to 20 neurons a model's entropy is an exact sum. Beyond that it is a mean over draws, which
    needs a normalized model, and the error includes that of log Z.

    Args:
        model: a model or a `Distribution`, such as the `empirical_distribution` of data.
        bits: return bits instead.
        n_samples: use about so many draws, at any size.
        seed: fixes the draws.
        exact: sum over all patterns, up to 28 neurons. Each one doubles the time, not the memory.
        correction: for data, whose frequencies underestimate the entropy. `"chao"` (Chao, Wang and
            Jost 2013) allows for the patterns not seen, `"miller_madow"` adds (different patterns
            − 1) / 2 patterns, and `"none"` nothing. The error includes the bias that is left, as
            far as halves of the data show it. A warning tells when over a tenth of the data are
            patterns seen in only one sixteenth of the recording.

    Example:
        >>> rp.evaluation.entropy(rp.Independent(3), bits=True)
        Estimate(value=3.0..., stderr=0.0)
        >>> seen = rp.evaluation.empirical_distribution([[0, 0], [1, 1]] * 50)
        >>> rp.evaluation.entropy(seen, bits=True, correction="none").value
        1.0
    """
    check_choice("correction", correction, CORRECTIONS)
    if not _is_summed(_check_source(model), exact=exact, n_samples=n_samples):
        return entropy_of(model := energy_alone(model), sample_of(model, n_samples, seed), bits)
    if not isinstance(model, Empirical):
        return _in_unit(sum(entr(np.exp(log_p)).sum() for _, log_p in chunks_of(model)), bits=bits)
    if correction != "none" and (once := model.share_seen_once()) > _UNSEEN:
        warn(
            f"{once:.0%} of the data are patterns seen only once, or in only one stretch, so even "
            "the corrected entropy is likely too low. Select fewer neurons, or take the entropy of "
            "a fitted model."
        )
    counted = partial(counted_entropy, correction=correction)
    return _in_unit(counted(model.counts), model.stderr(model.log_probs, counted), bits=bits)


def multi_information(
    model: EnergyModel,
    *,
    bits: bool = False,
    n_samples: int | None = None,
    seed: int | None = None,
    exact: bool = False,
) -> Estimate:
    """Returns Σ_i H(x_i) − H(x) in nats per pattern, with its standard error.

    It tells how far the model is from independent neurons with the same rates. The arguments are
    those of `entropy`.

    Example:
        >>> round(abs(rp.evaluation.multi_information(rp.Independent(3)).value), 9)
        0.0
    """
    if not _is_summed(energy_alone(model), exact=exact, n_samples=n_samples):
        return multi_information_of(model, sample_of(model, n_samples, seed), bits)
    rates, joint = np.zeros(model.n_neurons), 0.0
    for patterns, log_p in chunks_of(model):
        rates += np.exp(log_p) @ patterns.numpy()
        joint += entr(np.exp(log_p)).sum()
    rates = rates.clip(0, 1)
    return _in_unit((entr(rates) + entr(1 - rates)).sum() - joint, bits=bits)


def kl_divergence(
    p: Source,
    q: Source,
    *,
    bits: bool = False,
    n_samples: int | None = None,
    seed: int | None = None,
    exact: bool = False,
) -> Estimate:
    """Returns D(p ‖ q) = ⟨log p − log q⟩ over p in nats per pattern, with its standard error.

    This is the Kullback–Leibler divergence. It is infinite if q lacks a pattern of p, so an
    `empirical_distribution` should come first. Its frequencies are taken as they are, so their
    noise adds to the divergence, which the error allows for. The arguments are those of `entropy`.

    Example:
        >>> seen = rp.evaluation.empirical_distribution([[0, 0], [1, 1]] * 50)
        >>> rp.evaluation.kl_divergence(seen, rp.Independent(2), bits=True).value
        1.0
    """
    _check_pair(p, q)
    if _is_summed(p, q, exact=exact, n_samples=n_samples):
        return _in_unit(*_summed_kl(p, q, exact), bits=bits)
    p, q = energy_alone(p), energy_alone(q)
    sample = sample_of(p, n_samples, seed)
    ratio, error = _log_ratio(p, q, sample, p)
    return _in_unit(*_mean(sample, ratio), error, bits=bits)


def js_divergence(
    p: Source,
    q: Source,
    *,
    bits: bool = False,
    n_samples: int | None = None,
    seed: int | None = None,
    exact: bool = False,
) -> Estimate:
    """Returns ½ D(p ‖ m) + ½ D(q ‖ m), m = (p + q) / 2, in nats per pattern, with its error.

    This is the Jensen–Shannon divergence: symmetric, and at most one bit. The arguments are those
    of `kl_divergence`.

    Example:
        >>> quiet, busy = map(rp.evaluation.empirical_distribution, ([[0, 0]] * 9, [[1, 1]] * 9))
        >>> rp.evaluation.js_divergence(quiet, busy, bits=True).value
        1.0
    """
    _check_pair(p, q)
    if _is_summed(p, q, exact=exact, n_samples=n_samples):
        return _in_unit(*_summed_js(p, q, exact), bits=bits)
    p, q = energy_alone(p), energy_alone(q)
    value, errors, slope = 0.0, [], 0.0
    for sign, model, stream in zip((1, -1), (p, q), seeding.generator(seed).spawn(2), strict=True):
        sample = sample_of(model, n_samples, int(stream.integers(2**62)))
        ratio, error = _log_ratio(p, q, sample, model)
        half = _mean(sample, (LN2 - np.logaddexp(0, -sign * ratio)) / 2)
        value += half.value
        errors.append(half.stderr)
        # An error in log Z moves the two halves in opposite directions, and nearly cancels.
        slope += sign * _mean(sample, expit(-sign * ratio) / 2).value
    return _in_unit(value, *errors, slope * error, bits=bits)


def entropy_of(model: EnergyModel, sample: Sample, bits: bool) -> Estimate:
    log_probs, error = _log_probs(model, sample)
    return _in_unit(*_mean(sample, -log_probs), error, bits=bits)


def multi_information_of(model: EnergyModel, sample: Sample, bits: bool) -> Estimate:
    def gap(means: np.ndarray) -> np.ndarray:
        rates = means[:, 1:].clip(0, 1)
        return (entr(rates) + entr(1 - rates)).sum(1) + means[:, 0]

    log_probs, error = _log_probs(model, sample)
    spikes = sample.product_sums(np.arange(model.n_neurons)[:, None])
    result = sample.measure(np.column_stack([sample.sums(log_probs), spikes]), gap)
    bias = model.n_neurons / (2 * sample.size)  # of entropies from counted rates (Miller, 1955)
    return _in_unit(float(result.value) + bias, float(result.stderr), error, bits=bits)


def _log_probs(
    model: EnergyModel, sample: Sample, source: EnergyModel | None = None
) -> tuple[np.ndarray, float]:
    """log p of the sample's patterns, 0 where they have no weight, and the error of log Z."""
    named = Raster(sample.patterns, unit_ids=(source or model).unit_ids)
    log_weights = -select(model).energies(contract.patterns_for(model, named))
    exact = isinstance(sample, Enumeration)
    log_z = Estimate(float(logsumexp(log_weights)), 0.0) if exact else contract.log_z(model)
    return np.where(sample.weights > 0, log_weights - log_z.value, 0), log_z.stderr


def _log_ratio(
    p: EnergyModel, q: EnergyModel, sample: Sample, source: EnergyModel
) -> tuple[np.ndarray, float]:
    """log p − log q of a sample that has the units of `source`."""
    (log_p, error_p), (log_q, error_q) = (_log_probs(model, sample, source) for model in (p, q))
    return log_p - log_q, math.hypot(error_p, error_q)


def _mean(sample: Sample, values: np.ndarray) -> Estimate:
    sums = sample.sums(values)
    if np.isinf(sums).any():  # one model forbids what the other allows
        return Estimate(float(sums.sum()), 0.0)
    mean = sample.measure(sums)
    return Estimate(float(mean.value), float(mean.stderr))


def _in_unit(value: float, *errors: float, bits: bool) -> Estimate:
    unit = LN2 if bits else 1.0
    return Estimate(float(value) / unit, math.hypot(*errors) / unit)


def _is_summed(*sources: Source, exact: bool, n_samples: int | None) -> bool:
    """Whether the result is a sum over a table's rows, or over a model's patterns on request."""
    if not isinstance(exact, bool):
        raise ArgumentError(f"Expected exact to be True or False, got {exact!r}.", "exact")
    for source in sources:
        if exact and isinstance(source, EnergyModel):
            check_summable(source)
    summed = exact or any(isinstance(source, Distribution) for source in sources)
    if summed and n_samples is not None:
        raise ArgumentError(
            "An exact sum, or one over a Distribution, draws nothing. Leave out n_samples.",
            "n_samples",
        )
    return summed


def _summed_kl(p: Source, q: Source, exact: bool) -> tuple[float, ...]:
    """The divergence, and then its independent errors."""
    if isinstance(p, EnergyModel):
        if isinstance(q, Empirical) and p.n_neurons > MOST_ENUMERATED and not exact:
            raise ArgumentError(
                f"Data lacks nearly all patterns of {p.n_neurons} neurons, so a model's divergence "
                "from it is infinite. Put the data first, or use js_divergence."
            )
        exact = True
    (log_q_of, log_z_error), value = _reader(q, p, exact), 0.0
    for patterns, log_p in chunks_of(p):
        possible = log_p > -np.inf
        ratio = log_p[possible] - log_q_of(patterns)[possible]
        if np.isinf(ratio).any():
            if isinstance(q, Empirical):
                warn(
                    "The second distribution lacks patterns of the first, so the divergence is "
                    "infinite. Put the data first, or use js_divergence."
                )
            return math.inf, 0.0
        value += np.exp(log_p[possible]) @ ratio
    errors, plain_entropy = [log_z_error], partial(counted_entropy, correction="none")
    if isinstance(p, Empirical):
        errors.append(p.stderr(ratio, plain_entropy))
    if isinstance(q, Empirical):
        slopes = np.exp(_reader(p, q, exact)[0](q.patterns) - q.log_probs)
        errors.append(q.stderr(slopes, plain_entropy))
    return value, *errors


def _summed_js(p: Source, q: Source, exact: bool) -> tuple[float, ...]:
    """The divergence, and then its independent errors. Only the patterns of one side are needed."""
    if isinstance(q, Empirical) or not isinstance(p, Distribution):
        p, q = q, p
    (log_q_of, log_z_error), value, slope = _reader(q, p, exact), LN2, 0.0
    for patterns, log_p in chunks_of(p):
        log_q = log_q_of(patterns)
        shared = (log_p > -np.inf) & (log_q > -np.inf)
        log_p, log_q = log_p[shared], log_q[shared]
        of_q = np.exp(log_q) @ np.logaddexp(0, log_p - log_q) / 2
        value -= of_q + np.exp(log_p) @ np.logaddexp(0, log_q - log_p) / 2
        slope += of_q
    errors = [slope * log_z_error]
    for one in p, q:
        if isinstance(one, Empirical):
            log_other = (
                log_q_of(one.patterns) if one is p else _reader(p, q, exact)[0](one.patterns)
            )
            slopes = np.logaddexp(0, log_other - one.log_probs) / 2
            errors.append(one.stderr(slopes, partial(_js_terms, np.exp(log_other))))
    return max(value, 0.0), *errors


def _js_terms(other: np.ndarray, counts: np.ndarray) -> float:
    """The part of the Jensen–Shannon divergence from `other` that depends on the counts."""
    frequencies = counts / counts.sum()
    return (entr((frequencies + other) / 2) - entr(frequencies) / 2).sum()


def _reader(
    source: Source, owner: Source, exact: bool
) -> tuple[Callable[[Tensor], np.ndarray], float]:
    """The function from patterns of `owner` to their log p in `source`, and the error of log Z."""

    def in_order(patterns: Tensor) -> Tensor:
        if owner.unit_ids in (None, source.unit_ids):
            return patterns
        return contract.patterns_for(source, Raster(patterns, unit_ids=owner.unit_ids))

    if isinstance(source, Distribution):
        return lambda patterns: source.log_prob(in_order(patterns)), 0.0
    summed = exact or source.n_neurons <= MOST_ENUMERATED
    log_z = Estimate(summed_log_z(source), 0.0) if summed else contract.log_z(source)
    backend = select(source, host=True)
    return lambda patterns: -backend.energies(in_order(patterns)) - log_z.value, log_z.stderr


def _check_source(source: object) -> Source:
    if isinstance(source, nn.Module):
        return energy_alone(source)
    if not isinstance(source, Distribution):
        raise ValueError(
            f"Expected a model such as rp.RPCircuit, got {type(source).__name__}. For data, pass "
            "rp.evaluation.empirical_distribution(data)."
        )
    return source


def _check_pair(p: Source, q: Source) -> None:
    if _check_source(p).n_neurons != _check_source(q).n_neurons:
        raise ValueError(
            f"Expected two models of the same neurons, got {p.n_neurons} and {q.n_neurons} neurons."
        )
    for model, data in (p, q), (q, p):
        if isinstance(model, EnergyModel) and isinstance(data, Empirical):
            contract.check_bin_size(model, Raster(data.patterns[:1], bin_size=data.bin_size))
