"""One round of message passing between N ternary synapses and M patterns.

With spins σ = 2x − 1 and b = β/√N, the posterior over the synapses ξ is proportional to

    Π_a cosh(b ξ·σ_a) / Π_i cosh(b ξ_i)^M.

The message m_ai is the mean of ξ_i when pattern a is left out. Given the field that the other
synapses put on the hidden neuron, pattern a multiplies the odds of ξ_i = ±1 against 0 by

    1 ± t_ai,    t_ai = tanh b · tanh y_ai,    y_ai = b σ_ai Σ_{j≠i} σ_aj m_aj.

The log odds of a synapse are the sum of log(1 ± t_ai) over all patterns. Leaving a pattern out
removes its numerator only, which divides the odds by (1 ± t_ai) cosh b.

Spins and messages are float64 `[patterns, neurons]`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# Up to this b, 1 ± t is at least 6e-4 and keeps twelve digits when it is formed directly.
_LARGEST_DIRECT_COUPLING = 4.0


class Round(NamedTuple):
    """The outcome of one round."""

    messages: Tensor  #: the new m_ai
    marginals: Tensor  #: P_i(−1), P_i(0), P_i(+1), `[neurons, 3]`


def update(spins: Tensor, messages: Tensor, coupling: float) -> Round:
    """Update every message at once, at the coupling b."""
    fields = _fields(spins, messages, coupling)
    if coupling <= _LARGEST_DIRECT_COUPLING:
        return _update_directly(fields, coupling)
    return _update_in_logs(fields, coupling)


def order_parameter(spins: Tensor, messages: Tensor, coupling: float) -> float:
    """Return the mean of tanh² h_ai, where 2h_ai is the log odds of +1 against −1 without a."""
    minus, plus = _log_factors(_fields(spins, messages, coupling), coupling)
    tilt = (plus - minus) / 2
    return (tilt.sum(dim=0) - tilt).tanh().square().mean().item()


def _fields(spins: Tensor, messages: Tensor, coupling: float) -> Tensor:
    """Return y_ai. As σ² = 1, taking j = i out of the full sum subtracts m_ai."""
    totals = torch.linalg.vecdot(spins, messages)
    return (spins * totals[:, None]).sub_(messages).mul_(coupling)


def _update_directly(fields: Tensor, coupling: float) -> Round:
    """The usual case, several times faster: divide a pattern's factors out of the marginals."""
    t = fields.tanh_().mul_(math.tanh(coupling))
    minus, plus = 1 - t, t.add_(1)
    marginals = _softmax(minus.log().sum(dim=0), plus.log().sum(dim=0), dim=1)
    p_minus, p_zero, p_plus = marginals.T.contiguous()
    p_zero = p_zero * math.cosh(coupling)
    minus, plus = torch.div(p_minus, minus, out=minus), torch.div(p_plus, plus, out=plus)
    return Round((plus - minus).div_(plus.add_(minus).add_(p_zero)), marginals)


def _update_in_logs(fields: Tensor, coupling: float) -> Round:
    """The same round for a b so large that 1 ± t may round to zero."""
    minus, plus = _log_factors(fields, coupling)
    all_minus, all_plus = minus.sum(dim=0), plus.sum(dim=0)
    log_cosh = coupling + _remainder(fields.new_tensor(coupling)) - math.log(2)
    cavity = _softmax(all_minus - log_cosh - minus, all_plus - log_cosh - plus, dim=0)
    return Round(cavity[2] - cavity[0], _softmax(all_minus, all_plus, dim=1))


def _log_factors(fields: Tensor, coupling: float) -> tuple[Tensor, Tensor]:
    """Return log(1 − t) and log(1 + t), from 1 ± t = cosh(b ± y) / (cosh y cosh b).

    Each log 2cosh x is |x| plus a remainder below log 2. The large parts cancel analytically:
    |b + y| − |y| − b is 2y, clamped to between −2b and 0.
    """
    common = math.log(2) - _remainder(fields) - _remainder(fields.new_tensor(coupling))
    minus, plus = (
        2 * y.clamp(-coupling, 0) + _remainder(coupling + y) + common for y in (-fields, fields)
    )
    return minus, plus


def _remainder(x: Tensor) -> Tensor:
    """Return log 2cosh x − |x|."""
    return x.abs().mul_(-2).exp_().log1p_()


def _softmax(minus: Tensor, plus: Tensor, dim: int) -> Tensor:
    """Turn the log odds of −1 and +1 against 0 into three probabilities along a new axis."""
    return torch.stack([minus, torch.zeros_like(minus), plus], dim=dim).softmax(dim=dim)
