"""What the model found: the sections that open the report, one for each analysis."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from rp_torch import analysis
from rp_torch.analysis.attribution import surprises_in
from rp_torch.backends import select
from rp_torch.checks import check_choice, warn
from rp_torch.data.covariates import period_of
from rp_torch.data.folds import MIN_PATTERNS
from rp_torch.evaluation.likelihood import LN2
from rp_torch.models import Estimate
from rp_torch.models.binwise import Binwise
from rp_torch.models.drives import Tuning
from rp_torch.report import dependence
from rp_torch.report.assessment import Assessment
from rp_torch.report.encoding_figures import plot_encoding
from rp_torch.report.landscape_figures import plot_landscape, plot_minima
from rp_torch.report.misses import list_units
from rp_torch.report.sections import Panel, Section, draw_panel
from rp_torch.report.style import make_panel, name_of
from rp_torch.report.verdict import Finding, with_error

if TYPE_CHECKING:
    import pandas as pd

RATE = 0.05  # of false discoveries
_NAMED = 3  # pairs, neurons or moments in a sentence
_FEWEST_DESCENDED = 5000  # patterns; a shorter part of a recording would miss its states
_MOMENTS, _AROUND = 8, 25  # bins in the table, and on each side of one in the figure


class Limits(NamedTuple):
    """How much of a recording the analyses take on."""

    coupled: int  # the most neurons whose pairs are analysed
    entries: float  # the most patterns times neurons that an analysis reads
    descended: float  # the most patterns times squared neurons that descend to their minima


_LIMITS = {"quick": Limits(64, 2**27, 2**29), "all": Limits(512, np.inf, 2**36)}


def answers(assessed: Assessment, level: str) -> list[Section]:
    """The sections of this level: "none", "quick" or "all". One that fails leaves a warning."""
    check_choice("analysis", level, ("none", *_LIMITS))
    if level == "none" or len(assessed.fitted) < MIN_PATTERNS:
        return []
    analyses = [_couplings, _encoding, _states, _moments]
    analyses += [_misfits, _information, _heat_capacity] * (level == "all")
    sections = []
    for make in analyses:
        try:
            sections.append(make(assessed, _LIMITS[level]))
        except Exception as error:  # whatever goes wrong with one, the rest of the page is wanted
            name = make.__name__.replace("_", " ").strip()
            warn(f"The analysis of {name} failed. {type(error).__name__}: {error}")
    return [section for section in sections if section]


def _couplings(assessed: Assessment, limits: Limits) -> Section | None:
    data = assessed.fitted
    if not _has_interactions(assessed):
        return None
    if skipped := _too_slow("Couplings", assessed, limits):
        return skipped
    rates = data.patterns.numpy().sum(0, dtype=np.int64)
    chosen = np.sort(np.argsort(-rates, kind="stable")[: limits.coupled])
    units = [data.unit_ids[k] for k in chosen]
    result = analysis.couplings(assessed.model, data, neurons=units, seed=assessed.seed)
    table = result.to_dataframe()
    found = table[table.q_value <= RATE]
    among = f" of the {len(chosen):,} most active neurons" * (len(chosen) < data.n_neurons)
    given = " given the context" * bool(assessed.parts.drives)
    if found.empty:
        headline = f"No pair{among} is clearly coupled{given}."
        text = f"None of the {len(table):,} passes at a false-discovery rate of {RATE:.0%}."
    else:
        strongest = found.loc[found.coupling.abs().nlargest(_NAMED).index]
        pairs = [
            f"{a} and {b} ({with_error(Estimate(value, error), '+')})"
            for a, b, value, error, *_ in strongest.itertuples(index=False)
        ]
        headline = f"{len(found):,} of {len(table):,} pairs{among} are coupled{given}."
        text = (
            f"The coupling is positive, for firing together, in {(found.coupling > 0).sum():,} and "
            f"negative in {(found.coupling < 0).sum():,}. The strongest, in nats: "
            f"{'; '.join(pairs)}."
        )
    caption = (
        "How much one neuron's firing raises the log odds of another's, with the rest held fixed. "
        "A coupling is no synapse: shared input makes one too, and a tendency of the whole "
        "population to fire together adds to every pair. The test reads the data, so a pair can "
        "pass although the model's value of its coupling is uncertain."
    )
    method = (
        f"The coupling of each pair{among} was the second difference of the model's log-"
        "probability, averaged over the patterns. Errors and tests came from the pair's "
        "score given the other neurons, over blocks of the recording, and the false-discovery "
        f"rate was held at {RATE:.0%} (Benjamini and Hochberg, 1995)."
    )
    panel = _panel("couplings", "Couplings", caption, dependence.plot_couplings, result)
    return _section(Finding("neutral", headline, text), [panel], {"couplings": table}, method)


def _encoding(assessed: Assessment, limits: Limits) -> Section | None:
    data = assessed.fitted
    names = [name for name, values in data.covariates.items() if values[0].size <= 3]
    if not names:
        return None
    if data.patterns.numel() * len(names) ** 2 > limits.entries:
        return _skipped("The covariates")
    periods = {name: period_of(data.covariates[name]) for name in names}
    periods |= {d.covariate: d.period for d in assessed.parts.drives if isinstance(d, Tuning)}
    period = {name: value for name in names if (value := periods[name])}
    table = analysis.encoding(data, names, period=period, seed=assessed.seed)
    encoding, points = table[(table.q_value <= RATE) & (table.bits_per_spike > 0)], []
    for name in names:
        found = encoding[encoding.covariate == name]
        best = found.nlargest(_NAMED, "bits_per_spike")[["unit", "bits_per_spike", "stderr"]]
        units = [f"{u} ({with_error(Estimate(*bits))})" for u, *bits in best.itertuples(False)]
        text = f"{len(found):,} of the neurons. The most bits per spike: {'; '.join(units)}."
        points.append((name, text if units else "No neuron passes the test."))
    headline = f"{encoding.unit.nunique():,} of {data.n_neurons:,} neurons encode a covariate."
    if encoding.empty:
        headline = "No neuron clearly encodes a covariate."
    caveat = (
        "A covariate also passes if it only goes along with an encoded one. The table's unique "
        "bits tell them apart."
    )
    caption = "What each neuron's spikes gain from a covariate. Filled dots pass the test."
    method = (
        f"Encoding of {', '.join(names)} was the cross-validated gain of a smoothed Poisson rate "
        "map over a constant rate, in bits per spike. It was tested against shifts of the "
        "covariate in time, or across trials where there were a dozen or more, at a false-"
        f"discovery rate of {RATE:.0%} (Benjamini and Hochberg, 1995)."
    )
    finding = Finding("neutral", headline, caveat * (len(names) > 1), tuple(points))
    panel = _panel("encoding", "Encoding", caption, plot_encoding, table)
    return _section(finding, [panel], {"encoding": table}, method)


def _states(assessed: Assessment, limits: Limits) -> Section | None:
    if not _has_interactions(assessed):
        return None
    n_patterns = int(limits.descended / assessed.test.n_neurons**2)
    if n_patterns < min(_FEWEST_DESCENDED, len(assessed.fitted)) or _too_slow("", assessed, limits):
        return _skipped("The states")
    data = assessed.fitted[:n_patterns]
    states = analysis.landscape(assessed.model, data)
    table, visited = states.to_dataframe(), states.occupancy > 2 * states.occupancy_stderr
    which = "" if len(data) == len(assessed.fitted) else "first "
    scope = f"the {which}{len(data):,} {'training ' * bool(assessed.train)}patterns"
    scope += " (with the drives held at their mean)" * bool(assessed.parts.drives)
    points = tuple(
        (
            f"State {k}",
            f"{states.occupancy[k] / len(data):.1%} of the patterns. Active units: "
            f"{list_units(states.minima[k], data, 8) or 'none'}.",
        )
        for k in np.argsort(-states.occupancy, kind="stable")[:_NAMED]
        if visited[k]
    )
    # Noise in a fit makes shallow minima. A deep one is shut off from every lower minimum.
    lower = np.tri(len(visited), k=-1, dtype=bool)
    depths = states.barriers.min(1, where=lower, initial=np.inf) - states.energies
    n_deep = np.count_nonzero(visited & (depths > 1))
    headline = "The population has no clear alternation between states."
    if n_deep > 1:
        most = "" if states.is_exact else "At most "
        headline = f"{most}{n_deep:,} visited states are parted by barriers of over 1 nat."
    text = (
        "A state is a pattern that is more probable than all its neighbours. The model has "
        f"{visited.sum():,} to which a clear share of {scope} descend."
    )
    bound = "" if states.is_exact else " These are upper bounds."
    graph = f"A branch ends at a state's energy, and two join at the barrier between them.{bound}"
    panels = []
    if visited.sum() > 1:
        panels.append(_panel("landscape", "Energy landscape", graph, plot_landscape, states))
        panels.append(_panel("states", "States", "Who fires in each state.", plot_minima, states))
    method = (
        f"States were the local minima of the energy, reached by steepest descent from {scope} "
        "(Ezaki et al., 2017)."
    )
    return _section(Finding("neutral", headline, text, points), panels, {"states": table}, method)


def _moments(assessed: Assessment, _: Limits) -> Section:
    import pandas as pd

    test, bits = assessed.test, -assessed.evaluation.log_probs / LN2
    bins, worst = Binwise(assessed.model, test), np.argsort(-bits, kind="stable")[:_MOMENTS]
    culprits = [
        ", ".join(
            f"{test.unit_ids[i]}{'' if test.patterns[t, i] else ' (silent)'}"
            for i in np.argsort(-each, kind="stable")[:_NAMED]
        )
        for t, each in zip(worst, surprises_in(bins, worst)[1], strict=True)
    ]
    known = {"time": test.times, "trial": test.trials, "label": test.labels}
    table = pd.DataFrame(
        {"bin": test.positions[worst]}
        | {name: values[worst] for name, values in known.items() if values is not None}
        | {"surprise_bits": bits[worst].round(2), "least_expected_units": culprits}
        | {"active_units": [list_units(test.patterns[t].numpy(), test, 12) for t in worst]}
    ).round(6)
    first = int(worst[0])
    place = int(test.positions[first])
    when = f"bin {place:,}" if test.times is None else f"{test.times[first]:.3f} s"
    when += "" if test.trials is None else f" (trial {test.trials[first]})"
    finding = Finding(
        "neutral",
        f"The most surprising moment is at {when}.",
        f"Its surprise is {bits[first]:,.1f} bits, against {np.median(bits):,.1f} in a typical "
        f"bin. The units least expected there, given the others, are {culprits[0]}. Every "
        "recording has such a bin: it may be a rare event, an artefact or chance.",
    )
    near = np.arange(max(first - _AROUND, 0), min(first + _AROUND, len(test)))
    near = near[test.positions[near] - near == place - first]  # its neighbours in the recording
    surprise = surprises_in(bins, near)[1]
    shown = np.sort(np.argsort(-surprise[first - near[0]], kind="stable")[:100])
    plot = partial(dependence.plot_attribution, around=place, first=int(test.positions[near[0]]))
    units = [test.unit_ids[i] for i in shown]
    caption = "Each neuron's surprise in the bins around it, given what the other neurons did."
    if len(shown) < test.n_neurons:
        caption += f" Only the {len(shown)} that were most surprising at that moment are shown."
    panel = _panel("moment", "That moment", caption, plot, surprise[:, shown], units)
    return _section(finding, [panel], {"surprising_bins": table})


def _misfits(assessed: Assessment, _: Limits) -> Section:
    table = analysis.surprise_by_neuron(assessed.model, assessed.test)
    found = table[table.q_value <= RATE].sort_values("excess", ascending=False)
    finding = Finding("neutral", "No neuron is clearly more surprising than the model expects.")
    if len(found):
        finding = Finding(
            "neutral",
            f"{len(found):,} of {len(table):,} neurons are more surprising than the model expects.",
            f"Most of all {', '.join(map(str, found.unit[:_NAMED]))}. They may have drifted or be "
            "badly sorted, or the model may not suit them.",
        )
    caption = "Mean surprise given the others, beyond what the model expects of each neuron."
    plot = dependence.plot_surprise_by_neuron
    panel = _panel("surprise_by_neuron", "Surprising neurons", caption, plot, table)
    return _section(finding, [panel], {"surprise_by_neuron": table})


def _information(assessed: Assessment, _: Limits) -> Section | None:
    try:
        share = analysis.information(assessed.model, assessed.test, seed=assessed.seed)
    except ValueError as refusal:
        headline = "The share of the multi-information cannot be measured."
        return _section(Finding("neutral", headline, str(refusal)))
    finding = Finding(
        "neutral",
        f"The model captures {with_error(share)} of the multi-information.",
        "That is the entropy which the neurons' dependence removes. Beyond 20 neurons it is "
        "measured in random groups of 10.",
    )
    method = (
        "The captured share of the multi-information (Schneidman et al., 2006) used a jackknife "
        "estimate of the data's entropy."
    )
    return _section(finding, method=method)


def _heat_capacity(assessed: Assessment, _: Limits) -> Section | None:
    if not _has_interactions(assessed):
        return None
    table = analysis.heat_capacity(assessed.model, data=assessed.fitted, seed=assessed.seed)
    caption = "Common input alone makes a peak near 1, so that is no proof of criticality."
    panel = _panel("heat_capacity", "Heat capacity", caption, dependence.plot_heat_capacity, table)
    method = (
        "The heat capacity was the variance of the energy divided by the squared temperature "
        "(Tkačik et al., 2015)."
    )
    return _section(None, [panel], {"heat_capacity": table}, method)


def _has_interactions(assessed: Assessment) -> bool:
    energy = assessed.parts.energy
    return energy is not None and name_of(energy) != "independent" and energy.n_neurons > 1


def _too_slow(what: str, assessed: Assessment, limits: Limits) -> Section | None:
    """An energy without compiled kernels is evaluated anew for each neuron."""
    assert assessed.parts.energy is not None
    slowness = 1 if select(assessed.parts.energy, host=True).compiled else 2**9
    return _skipped(what) if assessed.fitted.patterns.numel() * slowness > limits.entries else None


def _skipped(what: str) -> Section:
    text = "That takes long for this model and recording. Use analysis=all, or rp.analysis."
    return _section(Finding("neutral", f"{what} were not analysed.", text))


def _section(
    finding: Finding | None,
    panels: Sequence[Panel] = (),
    tables: Mapping[str, "pd.DataFrame"] = {},
    method: str = "",
) -> Section:
    return Section("", panels, [finding], tables=tables, method=method)


def _panel(name: str, title: str, caption: str, plot: Callable[..., None], *of: object) -> Panel:
    def draw() -> Figure:
        figure, axes = make_panel()
        plot(axes, *of)
        if len(figure.axes) > 1:  # a colour bar needs room for its labels
            figure.subplots_adjust(left=0.2, right=0.81)
        elif name == "states":
            figure.subplots_adjust(left=0.25)
        return figure

    return draw_panel(name, title, caption, draw, dpi=190)
