"""An annealed log Z, checked by other methods."""

import math

import numpy as np

from rp_torch.checks import MOST_ENUMERATED
from rp_torch.contract import Energy, Estimate
from rp_torch.normalization.ais import (
    backward,
    bridge,
    chains_for,
    forward,
    log_mean,
    refine,
    short_sample,
    silent_chains,
)
from rp_torch.normalization.exact import closed_form, exact
from rp_torch.normalization.silent import count_silence
from rp_torch.sampling.modes import Region, fields_of, find_stuck

_NEGLIGIBLE = 0.01  # nats; a smaller disagreement is not worth a warning
_MANY, _WIDE = 2000, 0.1  # neurons, and a tolerance in nats, from which both directions are joined


def cross_check(
    model: Energy, rng: np.random.Generator, tolerance: float = 0.005
) -> tuple[Estimate, str | None]:
    """log Z by the best method for this model, and why not to trust it, if there is a reason.

    Annealing is silently too low when it misses a mode. So it is compared with annealing backward
    and with the silent pattern, and chains are started far from the model's usual activity to look
    for a mode that all three would miss.
    """
    if model.n_neurons <= MOST_ENUMERATED:
        return exact(model, rng), None
    if (known := closed_form(model)) is not None:
        return known, None

    chains = silent_chains(model, chains_for(tolerance), rng)
    region = Region(short_sample(chains))
    if bridged := model.n_neurons >= _MANY and tolerance >= _WIDE:
        estimate, problem = bridge(chains, region.fields, tolerance, rng)
    else:
        estimate, n_steps, problem = refine(chains, region.fields, tolerance, rng)

    hidden = _hidden_mass(model, region, rng)
    if hidden is not None and hidden.value > estimate.value + math.log(_NEGLIGIBLE):
        value = float(np.logaddexp(estimate.value, hidden.value))
        errors = [part.stderr * math.exp(part.value - value) for part in (estimate, hidden)]
        return Estimate(value, math.hypot(*errors)), (
            f"Two annealings disagree: the model puts {math.exp(hidden.value - value):.0%} of its "
            "probability on a mode far from its usual activity, which samples will miss. log Z "
            "adds the two. Refit with a stronger l2 or with synchrony features."
        )

    if bridged:  # it has annealed backward already, and so many neurons are never silent
        return estimate, problem
    chains.sweep(64)
    silence = count_silence(model, chains, 2 * tolerance, 2**18 // chains.n_chains)
    inverse = log_mean(backward(chains, region.fields, n_steps))
    others = {
        "the silent pattern": silence,
        "annealing backward": Estimate(-inverse.value, inverse.stderr),
    }
    for name, other in others.items():
        if other is None:
            continue
        if (
            abs(other.value - estimate.value)
            > 4 * math.hypot(other.stderr, estimate.stderr) + _NEGLIGIBLE
        ):
            problem = (
                f"Two estimates of log Z disagree: {estimate.value:.3f} ± {estimate.stderr:.3f} by "
                f"annealing and {other.value:.3f} ± {other.stderr:.3f} by {name}. Surprises may "
                "be off by that much. Try method='wang_landau', or refit with a stronger l2."
            )
    return estimate, problem


def _hidden_mass(model: Energy, region: Region, rng: np.random.Generator) -> Estimate | None:
    """log Σ exp(−energy) over a mode outside `region` in which chains stay, if there is one."""
    chains = silent_chains(model, 256, rng)
    stuck = find_stuck(chains, region, rng)
    if not stuck.any():
        return None
    log_weights = forward(chains, fields_of(chains.patterns().numpy()[stuck]), 512, rng)
    outside = region.outside(chains)
    return log_mean(np.where(outside, log_weights, -np.inf)) if outside.any() else None
