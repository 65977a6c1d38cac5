"""The report: one HTML file that opens offline."""

import base64
import platform
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from importlib import metadata, resources
from pathlib import Path

import jinja2
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rp_torch.checks import warn
from rp_torch.contract import log_z
from rp_torch.contract.matching import Patterns
from rp_torch.errors import ResultWarning
from rp_torch.evaluation import Evaluation
from rp_torch.evaluation.information import entropy_of, multi_information_of
from rp_torch.evaluation.likelihood import LN2, sides_of
from rp_torch.models import Estimate, Model
from rp_torch.optim.algorithm import FitReport
from rp_torch.report import figures, misses, surprise, verdict
from rp_torch.report.assessment import Assessment
from rp_torch.report.context import context_section
from rp_torch.report.recording import plot_recording
from rp_torch.report.sections import Section, draw_panel
from rp_torch.report.style import colour_of, label_of, make_panel, name_of
from rp_torch.report.verdict import Finding, with_error

_PACKAGES = ("rp-torch", "torch", "numpy", "scipy", "numba", "lightning", "hydra-core")


def write_report(
    model: Model,
    test: Patterns,
    path: str | Path,
    *,
    train: Patterns | None = None,
    fit: FitReport | None = None,
    settings: Mapping[str, object] | str | None = None,
    seed: int | None = None,
) -> dict[str, Figure]:
    """Write a self-contained page on how well a normalized model describes held-out data.

    Its figures are saved as `figures/NAME.png` beside it. One that cannot be drawn leaves a note on
    the page instead. For an `rp.Conditional` the page also shows what explains the patterns, for
    which smaller models are fitted to `train`, and the tuning, history filters and decoding.

    Args:
        test: a `Raster`, tensor or array `[patterns, neurons]` that the model was not fitted to.
        path: the HTML file, or a folder in which to write `report.html`.
        train: the training data. It gives the independent baseline its rates, shows overfitting,
            and excuses the model the noise that it inherited.
        fit: the result of `rp.fit`.
        settings: whatever is needed to repeat the run, as a nested mapping or as text.
        seed: fixes the model's draws.

    Returns:
        The matplotlib figures, by name.
    """
    return write_page(Assessment(model, test, train, seed), path, fit, settings)


def write_page(
    assessed: Assessment,
    path: str | Path,
    fit: FitReport | None,
    settings: Mapping[str, object] | str | None,
) -> dict[str, Figure]:
    """`write_report`, from measurements that the caller has a use for too."""
    model, test, train = assessed.model, assessed.test, assessed.train
    path = Path(path).expanduser()
    if path.is_dir() or not path.suffix:
        path /= "report.html"
    folder = path.parent / "figures"
    folder.mkdir(parents=True, exist_ok=True)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        recording = draw_panel(  # it opens the page, so that a misread file is seen at once
            "recording",
            "The recording",
            f"As it was read {test.origin}".rstrip() + ". If this is not what you recorded, "
            "rp-inspect FILE says how else it can be read.",
            partial(plot_recording, *filter(None, (train, test))),
        )
        sections = [section for make in SECTIONS if (section := make(assessed))]
        numbers = _numbers(assessed)
    doubts = {
        str(w.message): w.message
        for w in caught
        if w.category is UserWarning or issubclass(w.category, ResultWarning)
    }

    findings = [
        verdict.judge_fit(fit),
        verdict.note_counts(assessed.evaluation)
        if assessed.observation.counts
        else verdict.judge_coding(test),
        verdict.judge_gain(model, assessed.gain, test, train),
        *(finding for section in sections for finding in section.findings),
        *(Finding("caution", "Part of this page is in doubt.", doubt) for doubt in doubts),
    ]
    page = _template().render(
        name=label_of(name_of(model)),
        colour=colour_of(name_of(model)),
        given=" and ".join(
            [*assessed.parts.covariates, *["the past"] * bool(assessed.parts.reach)]
        ),
        test=test,
        train=train,
        recording=recording,
        numbers=numbers,
        findings=[finding for finding in findings if finding],
        sections=sections,
        bins=_surprising_bins(assessed.evaluation),
        facts=_facts(assessed, fit),
        settings=settings if isinstance(settings, str) else list(_flatten(settings or {})),
    )
    path.write_text(page, encoding="utf-8", errors="backslashreplace")
    drawn = {}
    for panel in (recording, *(panel for section in sections for panel in section.panels)):
        if panel.figure:
            (folder / f"{panel.name}.png").write_bytes(panel.png)
            drawn[panel.name] = panel.figure
    for doubt in doubts.values():
        warn(doubt)
    return drawn


def _search_section(assessed: Assessment) -> Section | None:
    search = getattr(assessed.model, "search", None)
    return None if search is None else Section("How the model was chosen", listing=str(search))


def _statistics_section(assessed: Assessment) -> Section:
    test, train, trained = assessed.test, assessed.train, assessed.trained

    def draw(plot: Callable[[Axes, Evaluation], None]) -> Figure:
        figure, axes = make_panel()
        plot(axes, assessed.evaluation)
        return figure

    panels = []
    for name, title, caption, plot in _statistics(assessed):
        check = partial(misses.check, name, assessed.evaluation, train)
        panels.append(draw_panel(name, title, caption, partial(draw, plot), check, dpi=190))
    findings: list[Finding | None] = []
    if trained is not None:
        findings += [verdict.judge_generalization(trained, assessed.baseline, assessed.gain, test)]
    checks = [panel.check for panel in panels if panel.check]
    findings += [verdict.judge_misses(assessed.model, checks, test, train)]
    note = (
        "Every ± is one standard error, and allows for correlation between neighbouring bins. A "
        "miss is a gap that chance does not explain, given how many things were tested: a true "
        "model shows one in at most about one report in fifty. With much data, even a small gap "
        "counts."
    )
    return Section("The model against the test data", panels, findings, is_wide=False, note=note)


#: The sections below the verdict, in order. Each gives None where it does not apply.
SECTIONS = [_search_section, context_section, _statistics_section]


def _statistics(
    assessed: Assessment,
) -> Iterator[tuple[str, str, str, Callable[[Axes, Evaluation], None]]]:
    """Each figure's name, title, caption and plot."""
    plain = assessed.plain
    others = [] if name_of(assessed.model) == "independent" else [assessed.independent]
    if plain is not None:
        yield (
            "pattern_frequencies",
            "Single patterns",
            "A dot is a pattern seen or expected at least five times. Chance keeps a true model's "
            "dots in the funnel, if bins are independent; on the far left only lucky ones show.",
            figures.plot_pattern_frequencies,
        )
    yield (
        "synchrony",
        "Synchrony",
        "How many neurons fire together. Bars are one standard error, here and below.",
        lambda axes, evaluation: figures.plot_synchrony(axes, evaluation, *others),
    )
    yield "rates", "Firing rates", "A dot is a neuron.", figures.plot_rates
    for order, groups in figures.GROUPS.items():
        yield (
            f"correlations_{order}",
            f"{groups[:-1].capitalize()} correlations",
            f"A dot is a group of {order} neurons: the mean product of their deviations from their "
            "rates.",
            partial(figures.plot_correlations, order=order),
        )
    if plain is not None:
        yield (
            "surprise",
            "Surprise",
            "Surprise is −log₂ p of a pattern. Where the data's curve lies above the model's, "
            "the recording holds events that the model does not expect.",
            surprise.plot_surprise,
        )
    yield (
        "surprise_over_time",
        "Surprise over time",
        "A trend or a step points to drift, an artefact or a change of state.",
        surprise.plot_surprise_over_time,
    )
    if plain is not None and plain.n_features is not None:
        yield (
            "readout",
            "Readout",
            "A positive weight makes the patterns that have its feature less probable.",
            lambda axes, _: surprise.plot_readout(axes, plain),
        )


def _numbers(assessed: Assessment) -> list[tuple[str, str]]:
    """The headline numbers, all in bits per pattern."""
    score = Estimate(assessed.evaluation.bits_per_pattern, assessed.evaluation.stderr)
    numbers = [
        ("Test log-likelihood", with_error(score)),
        ("Gain over independent", with_error(assessed.gain, "+")),
    ]
    if assessed.plain is None:  # drives give each bin another entropy
        return numbers
    try:
        drawn = sides_of(assessed.evaluation).drawn
        for name, measure in (("entropy", entropy_of), ("multi-information", multi_information_of)):
            numbers.append((f"Model’s {name}", with_error(measure(assessed.plain, drawn, True))))
    except Exception as error:  # as for a figure
        warn(f"The entropy could not be measured. {type(error).__name__}: {error}")
    return numbers


def _surprising_bins(evaluation: Evaluation) -> list[dict[str, str]]:
    raster, rows = evaluation.raster, []
    for i in np.argsort(evaluation.log_probs, kind="stable")[:8]:
        row = {"Test bin": str(i)}
        if raster.times is not None:
            row["Time (s)"] = f"{raster.times[i]:.3f}"
        for column, values in (("Trial", raster.trials), ("Label", raster.labels)):
            if values is not None:
                row[column] = str(values[i])
        pattern = raster.patterns[i].numpy()
        row["Surprise (bits)"] = f"{-evaluation.log_probs[i] / LN2:,.1f}"
        row["Active"] = str(pattern.sum())
        rows.append(row | {"Units": misses.list_units(pattern, raster, 12) or "none"})
    return rows


def _facts(assessed: Assessment, fit: FitReport | None) -> list[tuple[str, str]]:
    model, seed = assessed.model, assessed.seed
    n_parameters = sum(parameter.numel() for parameter in model.parameters())
    facts = [("Model", f"{type(model).__name__} with {n_parameters:,} parameters")]
    for name, raster in (("Training data", assessed.train), ("Test data", assessed.test)):
        if raster is not None:
            facts.append((name, repr(raster).removeprefix("Raster(").removesuffix(")")))
    if fit is not None:
        facts.append(("Fit", f"{fit.iterations:,} steps in {fit.seconds:,.1f} s"))
    if penalties := getattr(model, "penalties", None) or (fit and fit.penalties):
        facts.append(("Penalties", ", ".join(f"{k} {v:.3g}" for k, v in penalties.items())))
    if assessed.plain is not None:
        facts.append(("log Z", f"{with_error(log_z(assessed.plain))} nats"))
    facts.append(("Seed of this page", "none" if seed is None else str(seed)))
    installed = [(name, next(iter(metadata.distributions(name=name)), None)) for name in _PACKAGES]
    versions = [f"{name} {package.version}" for name, package in installed if package]
    return [*facts, ("Versions", ", ".join([*versions, f"Python {platform.python_version()}"]))]


def _flatten(settings: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in settings.items():
        if isinstance(value, Mapping) and value:
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", "null" if value is None else str(value)


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    source = resources.files("rp_torch.report").joinpath("page.html.jinja")
    return environment.from_string(source.read_text(encoding="utf-8"))
