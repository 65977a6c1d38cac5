"""The report: one HTML file that opens offline."""

import base64
import platform
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from importlib import metadata, resources
from pathlib import Path
from typing import NamedTuple

import jinja2
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rp_torch.background import in_background
from rp_torch.checks import warn
from rp_torch.contract import log_z
from rp_torch.contract.matching import Patterns
from rp_torch.errors import ResultWarning
from rp_torch.evaluation import Evaluation
from rp_torch.evaluation.information import entropy_of, multi_information_of
from rp_torch.evaluation.likelihood import sides_of
from rp_torch.kernels.runtime import one_blas_thread
from rp_torch.models import Estimate, Model
from rp_torch.optim.algorithm import FitReport
from rp_torch.report import figures, misses, surprise, verdict
from rp_torch.report.answers import answers
from rp_torch.report.assessment import Assessment
from rp_torch.report.context import context_section
from rp_torch.report.methods import methods
from rp_torch.report.recording import plot_recording
from rp_torch.report.sections import Section, draw_panel
from rp_torch.report.style import colour_of, label_of, make_panel, name_of
from rp_torch.report.verdict import Finding, with_error
from rp_torch.text import as_text_cell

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
    analysis: str = "quick",
) -> dict[str, Figure]:
    """Write a page on what a normalized model found, and how well it describes held-out data.

    The page is self-contained. Its figures are also saved beside it as `figures/NAME.png`, and its
    tables as `tables/NAME.csv`. A figure that cannot be drawn leaves a note instead. For an
    `rp.Conditional` the page also shows what explains the patterns, for which smaller models are
    fitted to `train`, and the tuning, history filters and decoding.

    Args:
        test: a `Raster`, tensor or array `[patterns, neurons]` that the model was not fitted to.
        path: the HTML file, or a folder in which to write `report.html`.
        train: the training data. It gives the independent baseline its rates, shows overfitting,
            and excuses the model the noise that it inherited.
        fit: the result of `rp.fit`.
        settings: whatever is needed to repeat the run, as a nested mapping or as text.
        seed: fixes the model's draws.
        analysis: "quick" gives the couplings of the 64 most active neurons, the encoding of the
            covariates, the states and the most surprising moments. "all" takes 512 neurons, adds
            the rest of `rp.analysis`, and skips less for its cost. "none" gives only the fit.

    Returns:
        The matplotlib figures, by name.
    """
    page = write_page(Assessment(model, test, train, seed), path, fit, settings, analysis)
    return {name: figure for name, figure in page.figures.items() if figure}


class Page(NamedTuple):
    """A written report: its figures by name, and the first sentence of each answer."""

    figures: dict[str, Figure | None]  # None if another process drew it
    headlines: list[str]


def write_page(
    assessed: Assessment,
    path: str | Path,
    fit: FitReport | None,
    settings: Mapping[str, object] | str | None,
    analysis: str,
    *,
    is_held_out: bool = True,
) -> Page:
    """`write_report`, from measurements that the caller has a use for too.

    The fit is not judged on data that it may have seen, which `is_held_out=False` declares.
    """
    model, test, train = assessed.model, assessed.test, assessed.train
    path = Path(path).expanduser()
    if path.is_dir() or not path.suffix:
        path /= "report.html"
    folder = path.parent / "figures"
    folder.mkdir(parents=True, exist_ok=True)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        with one_blas_thread(), in_background(partial(_answers, assessed, analysis)) as answered:
            recording = draw_panel(  # a misread file is plain to see in it
                "recording",
                "The recording",
                f"As it was read {test.origin}".rstrip() + ". If this is not what you recorded, "
                "rp-inspect FILE says how else it can be read.",
                partial(plot_recording, *filter(None, (train, test))),
            )
            sections = [section for make in SECTIONS * is_held_out if (section := make(assessed))]
            numbers = _numbers(assessed) if is_held_out else []
            found, tables, bins = answered()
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
    ]
    said = [finding for section in found for finding in section.findings if finding]
    # Whatever casts doubt on the answers stands above them.
    alerts = [Finding("caution", "Part of this page is in doubt.", doubt) for doubt in doubts]
    if fit is not None and not fit.converged:
        alerts.insert(0, Finding("bad", "These answers come from a fit that did not converge."))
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
        answers=alerts + said,
        answer_panels=[panel for section in found for panel in section.panels],
        tables=list(tables),
        methods=methods(assessed, fit, (s.method for s in found), is_held_out=is_held_out),
        is_held_out=is_held_out,
        findings=[finding for finding in findings if finding],
        sections=sections,
        bins=bins,
        facts=_facts(assessed, fit),
        settings=settings if isinstance(settings, str) else list(_flatten(settings or {})),
    )
    path.write_text(page, encoding="utf-8", errors="backslashreplace")
    drawn = {}
    for panel in (recording, *(panel for section in found + sections for panel in section.panels)):
        if panel.png:
            (folder / f"{panel.name}.png").write_bytes(panel.png)
            drawn[panel.name] = panel.figure
    for name, table in tables.items():
        (path.parent / "tables").mkdir(exist_ok=True)
        (path.parent / "tables" / f"{name}.csv").write_bytes(table)
    for doubt in doubts.values():
        warn(doubt)
    return Page(drawn, [finding.headline for finding in said])


def _answers(
    assessed: Assessment, level: str
) -> tuple[list[Section], dict[str, bytes], list[dict]]:
    """The answers, their tables as CSV and the most surprising bins, none of which needs pandas."""
    found, files, bins = answers(assessed, level), {}, []
    for name, table in (item for section in found for item in section.tables.items()):
        cells = table.map(lambda v: as_text_cell(" ".join(map(str, v)) if type(v) is tuple else v))
        files[name] = cells.to_csv(index=False).encode(errors="backslashreplace")
        if name == "surprising_bins":
            bins = table.to_dict("records")
    return [section._replace(tables={}) for section in found], files, bins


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
