"""Entropy, multi-information and divergences of models.

Up to 20 neurons they are exact sums. Beyond that, or if `n_samples` is given, they are means over
the models' draws, which need the models to be normalized, and their errors include those of log Z.
All are in nats, or in bits with `bits=True`.
"""

import math

import numpy as np
from scipy.special import entr, expit, logsumexp

from rp_torch import contract, seeding
from rp_torch.backends import select
from rp_torch.data import Raster
from rp_torch.evaluation.likelihood import LN2, check_model
from rp_torch.evaluation.samples import Enumeration, Sample, sample_of
from rp_torch.models import EnergyModel, Estimate


def entropy(
    model: EnergyModel, *, bits: bool = False, n_samples: int | None = None, seed: int | None = None
) -> Estimate:
    """H = −⟨log p⟩ of the model's own patterns."""
    return entropy_of(model, sample_of(check_model(model), n_samples, seed), bits)


def multi_information(
    model: EnergyModel, *, bits: bool = False, n_samples: int | None = None, seed: int | None = None
) -> Estimate:
    """Σ_i H(x_i) − H(x): how far the model is from independent neurons with the same rates."""
    return multi_information_of(model, sample_of(check_model(model), n_samples, seed), bits)


def kl_divergence(
    p: EnergyModel,
    q: EnergyModel,
    *,
    bits: bool = False,
    n_samples: int | None = None,
    seed: int | None = None,
) -> Estimate:
    """The Kullback–Leibler divergence D(p ‖ q) = ⟨log p − log q⟩ over the patterns of p."""
    _check_pair(p, q)
    sample = sample_of(p, n_samples, seed)
    ratio, error = _log_ratio(p, q, sample, p)
    return _in_unit(*_mean(sample, ratio), error, bits=bits)


def js_divergence(
    p: EnergyModel,
    q: EnergyModel,
    *,
    bits: bool = False,
    n_samples: int | None = None,
    seed: int | None = None,
) -> Estimate:
    """The Jensen–Shannon divergence ½ D(p ‖ m) + ½ D(q ‖ m), m = (p + q) / 2: at most one bit."""
    _check_pair(p, q)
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
    return Estimate(value / unit, math.hypot(*errors) / unit)


def _check_pair(p: EnergyModel, q: EnergyModel) -> None:
    if check_model(p).n_neurons != check_model(q).n_neurons:
        raise ValueError(
            f"Expected two models of the same neurons, got {p.n_neurons} and {q.n_neurons} neurons."
        )
