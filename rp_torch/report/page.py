"""The report: one HTML file that opens offline."""

import base64
import io
import platform
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from importlib import metadata, resources
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rp_torch.checks import MOST_ENUMERATED, warn
from rp_torch.contract import log_z
from rp_torch.contract.matching import Patterns
from rp_torch.data import Raster
from rp_torch.errors import ResultWarning
from rp_torch.evaluation import Evaluation, evaluate
from rp_torch.evaluation.information import entropy_of, multi_information_of
from rp_torch.evaluation.likelihood import LN2, difference, sides_of
from rp_torch.evaluation.samples import default_size
from rp_torch.models import Conditional, EnergyModel, Estimate, Model
from rp_torch.models.parts import raster_for
from rp_torch.optim.algorithm import FitReport
from rp_torch.report import figures, misses, surprise, verdict
from rp_torch.report.context import ContextAnalysis, context_of
from rp_torch.report.recording import plot_recording
from rp_torch.report.style import colour_of, label_of, make_panel, name_of
from rp_torch.report.verdict import Finding, with_error

_PACKAGES = ("rp-torch", "torch", "numpy", "scipy", "numba", "lightning", "hydra-core")


class Panel(NamedTuple):
    """A figure on the page, or the `note` in its place."""

    title: str
    caption: str
    figure: Figure | None = None
    png: bytes = b""
    note: str = ""
    check: misses.Check | None = None


def write_report(
    model: Model,
    test: Patterns,
    path: str | Path,
    *,
    train: Patterns | None = None,
    fit: FitReport | None = None,
    settings: Mapping[str, Any] | str | None = None,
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
    test = raster_for(model, test)
    train = None if train is None else raster_for(model, train)
    evaluation = evaluate(model, test, n_samples=_draws_needed(model, test), seed=seed)
    context = ContextAnalysis(evaluation, train, seed) if isinstance(model, Conditional) else None
    trained = None if train is None else evaluate(model, train, seed=seed)
    return write_page(evaluation, trained, context, path, fit, settings, seed)


def write_page(
    evaluation: Evaluation,
    trained: Evaluation | None,
    context: ContextAnalysis | None,
    path: str | Path,
    fit: FitReport | None,
    settings: Mapping[str, Any] | str | None,
    seed: int | None,
) -> dict[str, Figure]:
    """`write_report`, from the model's evaluations on the test and the training data."""
    model, test = evaluation.model, evaluation.raster
    train = trained.raster if trained else None
    path = Path(path).expanduser()
    if path.is_dir() or not path.suffix:
        path /= "report.html"
    folder = path.parent / "figures"
    folder.mkdir(parents=True, exist_ok=True)

    baseline = verdict.independent_model(test if train is None else train)
    independent = evaluate(baseline, test, n_samples=_draws_needed(model, test), seed=seed)
    gain = difference(evaluation, independent)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        panels = {"recording": draw_recording(test, train)} | {
            name: _draw(name, title, caption, plot, evaluation, train)
            for name, title, caption, plot in _contents(evaluation, independent)
        }
        wide = {
            name: _draw_wide(title, caption, plot)
            for name, title, caption, plot in (context.contents() if context else ())
        }
        numbers = _numbers(evaluation, gain)
    doubts = {
        str(w.message): w.message
        for w in caught
        if w.category is UserWarning or issubclass(w.category, ResultWarning)
    }

    checks = [panel.check for panel in panels.values() if panel.check]
    findings = [
        verdict.judge_fit(fit),
        verdict.judge_coding(test),
        verdict.judge_gain(model, gain, test, train),
        *(context.findings() if context else ()),
        trained and verdict.judge_generalization(trained, baseline, gain, test),
        verdict.judge_misses(model, checks, test, train),
        *(Finding("caution", "Part of this page is in doubt.", doubt) for doubt in doubts),
    ]
    page = _template().render(
        name=label_of(name_of(model)),
        colour=colour_of(name_of(model)),
        test=test,
        train=train,
        numbers=numbers,
        findings=[finding for finding in findings if finding],
        panels=panels,
        wide=wide,
        given=context and context_of(context.model),
        bins=_surprising_bins(evaluation),
        search=getattr(model, "search", None),
        facts=_facts(model, test, train, fit, seed),
        settings=settings if isinstance(settings, str) else list(_flatten(settings or {})),
    )
    path.write_text(page, encoding="utf-8", errors="backslashreplace")
    panels |= wide
    for name, panel in panels.items():
        if panel.figure:
            (folder / f"{name}.png").write_bytes(panel.png)
    for doubt in doubts.values():
        warn(doubt)
    return {name: panel.figure for name, panel in panels.items() if panel.figure}


def _draws_needed(model: Model, test: Raster) -> int | None:
    """Ten for each test pattern widen the error of a comparison by 5%. More would be wasted."""
    if isinstance(model, Conditional) or model.n_neurons <= MOST_ENUMERATED:
        return None
    return min(max(10 * len(test), 10_000), default_size(model))


def draw_recording(test: Raster, train: Raster | None) -> Panel:
    """The picture that opens the page, so that a misread file is seen at once."""
    title = "The recording"
    caption = f"As it was read {test.origin}".rstrip() + ". "
    caption += "If this is not what you recorded, rp-inspect FILE says how else it can be read."
    parts = [test] if train is None else [train, test]
    return _draw_wide(title, caption, partial(plot_recording, *parts))


def _draw_wide(title: str, caption: str, plot: Callable[[], Figure]) -> Panel:
    try:
        figure = plot()
        return Panel(title, caption, figure, _png(figure, dpi=120))
    except Exception as error:
        return _failed(title, caption, error)


def _png(figure: Figure, dpi: int) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=dpi)
    return file.getvalue()


def _failed(title: str, caption: str, error: Exception) -> Panel:
    """Whatever went wrong with one figure, the rest of the page is still wanted."""
    note = f"The figure “{title}” could not be drawn. {type(error).__name__}: {error}"
    warn(note)
    return Panel(title, caption, note=note)


def _contents(
    evaluation: Evaluation, independent: Evaluation
) -> Iterator[tuple[str, str, str, Callable[[Axes, Evaluation], None]]]:
    """Each figure's name, title, caption and plot."""
    model = evaluation.model
    others = [] if name_of(model) == "independent" else [independent]
    if isinstance(model, EnergyModel):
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
    if isinstance(model, EnergyModel):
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
    if isinstance(model, EnergyModel) and model.n_features is not None:
        yield (
            "readout",
            "Readout",
            "A positive weight makes the patterns that have its feature less probable.",
            lambda axes, _: surprise.plot_readout(axes, model),
        )


def _draw(
    name: str,
    title: str,
    caption: str,
    plot: Callable[[Axes, Evaluation], None],
    evaluation: Evaluation,
    train: Raster | None,
) -> Panel:
    try:
        figure, axes = make_panel()
        plot(axes, evaluation)
        if not axes.axison:
            return Panel(title, caption, note=axes.texts[-1].get_text())
        check = misses.check(name, evaluation, train)
        return Panel(title, caption, figure, _png(figure, dpi=190), check=check)
    except Exception as error:
        return _failed(title, caption, error)


def _numbers(evaluation: Evaluation, gain: Estimate) -> list[tuple[str, str]]:
    """The headline numbers, all in bits per pattern."""
    score, sides = Estimate(evaluation.bits_per_pattern, evaluation.stderr), sides_of(evaluation)
    numbers = [
        ("Test log-likelihood", with_error(score)),
        ("Gain over independent", with_error(gain, "+")),
    ]
    if isinstance(sides.model, Conditional):  # it has another entropy in each bin
        return numbers
    try:
        for name, measure in (("entropy", entropy_of), ("multi-information", multi_information_of)):
            numbers.append((f"Model’s {name}", with_error(measure(sides.model, sides.drawn, True))))
    except Exception as error:  # as for a figure
        warn(f"The entropy could not be measured. {type(error).__name__}: {error}")
    return numbers


def _surprising_bins(evaluation: Evaluation, n_bins: int = 8) -> list[dict[str, str]]:
    raster, rows = evaluation.raster, []
    for i in np.argsort(evaluation.log_probs, kind="stable")[:n_bins]:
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


def _facts(
    model: Model, test: Raster, train: Raster | None, fit: FitReport | None, seed: int | None
) -> list[tuple[str, str]]:
    n_parameters = sum(parameter.numel() for parameter in model.parameters())
    facts = [("Model", f"{type(model).__name__} with {n_parameters:,} parameters")]
    for name, raster in (("Training data", train), ("Test data", test)):
        if raster is not None:
            facts.append((name, repr(raster).removeprefix("Raster(").removesuffix(")")))
    if fit is not None:
        facts.append(("Fit", f"{fit.iterations:,} steps in {fit.seconds:,.1f} s"))
    if isinstance(model, EnergyModel):
        facts.append(("log Z", f"{with_error(log_z(model))} nats"))
    facts.append(("Seed of this page", "none" if seed is None else str(seed)))
    installed = [(name, next(iter(metadata.distributions(name=name)), None)) for name in _PACKAGES]
    versions = [f"{name} {package.version}" for name, package in installed if package]
    return [*facts, ("Versions", ", ".join([*versions, f"Python {platform.python_version()}"]))]


def _flatten(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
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
