"""What the report says of a model's drives: what explains the patterns, and what they tell."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import cast

from rp_torch.models import Conditional, Estimate
from rp_torch.models.drives import History
from rp_torch.report import context_figures as figures
from rp_torch.report.assessment import Assessment
from rp_torch.report.sections import Panel, Section, draw_panel
from rp_torch.report.verdict import Finding, with_error

_WORDS = {
    "rates": "beyond one rate for all neurons",
    "covariates": "beyond the rates",
    "past": "beyond all of the above",
    "dispersion": "from being silent more or less often than a Poisson neuron",
    "interactions": "beyond neurons that are independent given their context",
}


def context_section(assessed: Assessment) -> Section | None:
    if not assessed.parts.drives:
        return None
    return Section("The context", list(_panels(assessed)), list(_findings(assessed)))


def judge_interactions(bits: Mapping[str, Estimate]) -> Finding | None:
    """Whether the interactions of `explained_bits` stand out from 0, and from their control."""
    added, control = bits.get("interactions"), bits.get("interactions_shuffled")
    if added is not None and added.value < 2 * added.stderr:
        advice = "Without the energy it fits and scores far sooner: model=independent."
        return Finding("neutral", "Interactions add nothing clear.", advice=advice)
    if added is None or control is None:
        return None
    text = (
        f"They add {with_error(added)} bits per pattern, and {with_error(control)} once each "
        "neuron's trials are shuffled, which keeps the responses and removes noise correlations."
    )
    if added.value - max(control.value, 0) > 2 * math.hypot(added.stderr, control.stderr):
        return Finding("good", "Interactions are clearly above their shuffled control.", text)
    return Finding(
        "caution",
        "Interactions are not clearly above their shuffled control.",
        f"{text} So they are no evidence of noise correlations.",
        advice="Give the drives what the neurons respond to, in finer detail (drive.n_basis).",
    )


def _panels(assessed: Assessment) -> Iterator[Panel]:
    test, logit = assessed.test, "log rate" if assessed.observation.counts else "log-odds"
    if assessed.explained:
        yield draw_panel(
            "explained",
            "What explains the activity",
            "Each bar is what one more part adds to the test likelihood, with one standard error; "
            "the smaller models are fitted anew. Hollow bars, where shown, are for comparison: the "
            "interactions once trials are shuffled, and the covariates when the past comes before "
            "them, since what two parts both tell goes to the first.",
            partial(figures.plot_explained, assessed.explained),
        )
    for k, (name, decoded) in enumerate(assessed.decoded.items()):
        suffix = f"_{k + 1}" if k else ""  # a covariate's name may not suit a file
        model = cast(Conditional, assessed.model)
        yield draw_panel(
            f"tuning{suffix}",
            f"Tuning to {name}",
            "The most strongly tuned neurons, with the rest of the model at its average. Values "
            "that were hardly or never visited are left blank. Dots, where shown, are the test "
            "data. A curve is flatter than they are where the past or the other neurons account "
            "for part of the tuning.",
            partial(figures.plot_tuning, model, name, assessed.train or test, test),
        )
        yield draw_panel(
            f"decoded{suffix}",
            f"Decoded and true {name}",
            f"From the test patterns alone; shading is the posterior. {decoded}",
            partial(figures.plot_decoding, *decoded[:2], bins=figures.legible(*decoded[1:])),
        )
    for k, drive in enumerate(d for d in assessed.parts.drives if isinstance(d, History)):
        yield draw_panel(
            "history" + (f"_{k + 1}" if k else ""),
            "History filters",
            f"What one spike adds to the {logit} of firing in later bins. Below 0 it "
            "suppresses." + " The hidden layer's share is not shown." * bool(drive.hidden),
            partial(figures.plot_filters, drive, test, logit),
        )


def _findings(assessed: Assessment) -> Iterator[Finding | None]:
    caveat = (
        "A likelihood given the past or a covariate answers another question than one without: "
        "set it only beside models that were given the same."
    )
    if bits := assessed.explained:
        points = tuple(
            (figures.PARTS[name].capitalize(), f"{with_error(bits[name], '+')}, {words}.")
            for name, words in _WORDS.items()
            if name in bits
        )
        yield Finding("neutral", "Bits per pattern that each part explains.", caveat, points)
        yield judge_interactions(bits)
    else:
        text = f"Pass train= to have them divided among the model's parts. {caveat}"
        yield Finding("neutral", "What explains the bits is not known.", text)
    for name, decoded in assessed.decoded.items():
        if decoded.numbers["coverage"] >= 0.8:
            yield Finding("neutral", f"Decoding {name}.", str(decoded))
        else:
            advice = f"Look for drift in the tuning to {name} between training and test data."
            headline = f"The decoder of {name} is too sure of itself."
            yield Finding("caution", headline, str(decoded), advice=advice)
