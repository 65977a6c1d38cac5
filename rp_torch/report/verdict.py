"""The words at the top of the report: the fit, the gain, the misses and what to try next."""

import math
from typing import NamedTuple

import torch

from rp_torch.data import Raster
from rp_torch.data.raster import describe_lost_spikes, lost_spikes
from rp_torch.evaluation import Evaluation, evaluate
from rp_torch.evaluation.likelihood import difference
from rp_torch.models import Estimate, Model
from rp_torch.optim.algorithm import FitReport
from rp_torch.report.figures import FEWEST_PATTERNS
from rp_torch.report.misses import Check
from rp_torch.report.style import name_of

_RICHER = {
    "independent": "Fit a model of interactions: model=rp or model=kpairwise.",
    "synchrony": "Fit a model that tells neurons apart: model=rp or model=kpairwise.",
    "pairwise": "Add the spike count with model=kpairwise, or try model=mixture.",
    "rp": "Raise model.n_projections, or add pairs and the spike count with model=composite.",
    "Conditional": "Try drive.hidden=256 for the past, or model=kpairwise for interactions.",
    "mixture": "Raise model.n_components.",
}


class Finding(NamedTuple):
    """One paragraph of the verdict. Its `mood` is "good", "caution", "bad" or "neutral"."""

    mood: str
    headline: str
    text: str = ""
    points: tuple[tuple[str, str], ...] = ()
    advice: str = ""


def with_error(estimate: Estimate, sign: str = "") -> str:
    """An estimate with as many decimals as its error deserves."""
    value, error = estimate
    digits = min(max(1 - math.floor(math.log10(error)), 0), 3) if 0 < error < math.inf else 2
    text = f"{round(value, digits) + 0:{sign},.{digits}f}".replace("-", "−")
    return f"{text} ± {max(error, 0.001):,.{digits}f}" if 0 < error < math.inf else text


def judge_fit(fit: FitReport | None) -> Finding:
    if fit is None:
        text = "Pass the result of rp.fit as fit= to have it stated here."
        return Finding("neutral", "Whether the fit converged is not known.", text)
    if fit.converged:
        return Finding("good", "The fit converged.", fit.message)
    advice = "Make the fit converge first: the misses may come from that alone."
    return Finding("bad", "The fit did not converge.", fit.message, advice=advice)


def judge_coding(test: Raster) -> Finding | None:
    """A finding only if the patterns lack a tenth of all spikes, or a quarter of some neuron's."""
    share, shares = lost_spikes(test)
    if share < 0.1 and not (shares * test.counts.numpy().sum(0) > 10)[shares > 0.25].any():
        return None
    return Finding(
        "caution",
        "The patterns leave out many spikes.",
        f"A pattern says whether a neuron fired, not how often: {describe_lost_spikes(test)}, in "
        "the test data. The model's rates are therefore shares of active bins.",
        advice="If the number of spikes in a bin matters, use counts=true or smaller bins.",
    )


def note_counts(evaluation: Evaluation) -> Finding:
    return Finding(
        "neutral",
        "The model describes spike counts.",
        f"It gains {with_error(Estimate(evaluation.bits_per_spike, 0))} bits per spike over "
        "constant rates. Its likelihoods are those of the counts, and cannot be set beside those "
        "of a model of 0/1 patterns. Independent neurons are Poisson here, and the statistics "
        "below concern which neurons are active.",
    )


def judge_gain(model: Model, gain: Estimate, test: Raster, train: Raster | None) -> Finding:
    """`gain` is in bits per pattern over `independent_model`."""
    text = f"The difference on the test data is {with_error(gain, '+')} bits per pattern"
    if test.bin_size and abs(gain.value) > 2 * gain.stderr:
        text += f", or {gain.value / test.bin_size:+,.1f} bits per second".replace("-", "−")
    text += "."
    if train is None:
        text += " Without training data, their rates come from the test data, which favours them."
    if name_of(model) == "independent":
        return Finding("neutral", "This model is the baseline: independent neurons.")
    if len(test) >= FEWEST_PATTERNS and gain.value > 2 * gain.stderr:
        return Finding("good", "It predicts the data better than independent neurons.", text)
    if len(test) >= FEWEST_PATTERNS and gain.value < -2 * gain.stderr:
        advice = (
            "Let validation choose the model and its regularization: model=auto, or rp.autofit."
        )
        headline = "It predicts the data worse than independent neurons."
        return Finding("bad", headline, text, advice=advice)
    advice = "Use more data or wider bins, if you expect these neurons to be correlated."
    return Finding("caution", "It shows no clear gain over independent neurons.", text, (), advice)


def judge_generalization(
    trained: Evaluation, baseline: Model, gain: Estimate, test: Raster
) -> Finding | None:
    """A finding only if the test data is not held out, or much of the gain fails to carry over.

    `trained` is the model's evaluation on its training data.
    """
    train = trained.raster
    if torch.equal(train.patterns, test.patterns):
        text = "That flatters the model in every number on this page."
        advice = "Hold out test data with raster.split()."
        return Finding("bad", "The test data is the training data.", text, advice=advice)
    seen = difference(trained, evaluate(baseline, train))
    lost = seen.value - gain.value
    if not lost > max(3 * math.hypot(seen.stderr, gain.stderr), 0.25 * abs(seen.value)):
        return None
    return Finding(
        "caution",
        "Much of what it learned does not carry over to the test data.",
        f"On the training data it gains {with_error(seen)} bits per pattern. Either it overfits, "
        "or the recording changes between the two.",
        advice="Regularize more (l2, or a mixture's shrinkage), or train on more data.",
    )


def judge_misses(model: Model, checks: list[Check], test: Raster, train: Raster | None) -> Finding:
    if not checks:
        text = f"That takes at least {FEWEST_PATTERNS} test patterns, and there are {len(test):,}."
        return Finding(
            "caution",
            "Where it misses the data could not be tested.",
            text if len(test) < FEWEST_PATTERNS else "The notes below say why.",
        )
    missed = [check for check in checks if check.missed]
    fine, noisy = (
        ", ".join(check.subject for check in checks if check.outcome == outcome)
        for outcome in ("within chance", "too noisy")
    )
    text = f"Within chance: {fine}. " * bool(fine)
    text += f"Too weak or too noisy in this data to judge: {noisy}." * bool(noisy)
    if not missed:
        if 2 * sum(check.outcome == "too noisy" for check in checks) <= len(checks):
            return Finding("good", "No miss stands out from chance.", text.strip())
        advice = "Use a longer recording, to see whether the model has the data's structure."
        return Finding("caution", "The data is too noisy to show misses.", text, advice=advice)
    if train is None:
        text += " Pass train= to allow for the noise that a model inherits from its training data."
    advice = _RICHER.get(name_of(model), "Compare other models: model=mixture, or model=auto.")
    has_rates = name_of(model) not in ("synchrony", "high_order", "parity")
    if has_rates and any(check.subject == "firing rates" for check in missed):
        advice = (
            "A fit should come close to the rates that it was trained on, so look for drift "
            "between the training and test data, and for too strong an l2. "
            f"Then {advice[0].lower()}{advice[1:]}"
        )
    points = tuple((check.subject.capitalize(), check.text) for check in missed)
    headline = f"It misses the data in {len(missed)} of {len(checks)} statistics."
    return Finding("caution", headline, text.strip(), points, advice)
