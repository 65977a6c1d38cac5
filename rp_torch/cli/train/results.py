"""What a fit leaves in its folder, and the few lines that say how it went."""

import json
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger

import rp_torch as rp
from rp_torch.checks import warn
from rp_torch.cli.terminal import describe, stage
from rp_torch.cli.train.board import write_board
from rp_torch.cli.train.config import Config, flatten
from rp_torch.cli.train.folder import SUMMARY, write_whole
from rp_torch.cli.train.split import Split
from rp_torch.data.checksum import checksum
from rp_torch.data.raster import lost_spikes
from rp_torch.evaluation.explained import independent_model
from rp_torch.evaluation.likelihood import LN2
from rp_torch.models import Model
from rp_torch.normalization import default_tolerance
from rp_torch.progress import showing
from rp_torch.report.assessment import Assessment
from rp_torch.report.context import judge_interactions
from rp_torch.report.context_figures import PARTS
from rp_torch.report.page import Page, write_page
from rp_torch.report.style import name_of

_SCORES = (
    "test_bits_per_pattern",
    "validation_bits_per_pattern",
    "gain_bits_per_pattern",
    "converged",
    "fit_seconds",
)
_COARSEST = 0.05  # nats. Beyond this error in log Z, too few chains count for it to be trusted


def normalize_for(split: Split, model: rp.EnergyModel, *, seed: int, progress: bool) -> None:
    """Estimate log Z as closely as the held-out patterns can tell.

    Its error may add 0.1% to that of their likelihood, and 3% to that of their gain over
    independent neurons, which is often much smaller.
    """
    model.normalizer = rp.Estimate(0.0, 0.0)  # neither of those errors depends on its value
    try:
        score = rp.evaluate(model, split.held_out)
        gain = rp.evaluation.compare(model, independent_model(split.train), split.held_out)
    finally:
        model.normalizer = None
    tolerance = min(LN2 * score.stderr / 20, LN2 * gain.stderr / 4, _COARSEST)
    tolerance = max(tolerance, default_tolerance(model.n_neurons))
    rp.normalize(model, seed=seed, progress=progress, tolerance=tolerance)


def write_results(
    model: Model,
    fit: rp.FitReport,
    split: Split,
    config: Config,
    folder: Path,
    loggers: Sequence[Logger] = (),
    smaller: Callable[[], dict[str, rp.Conditional]] | None = None,
    *,
    progress: bool,
) -> str:
    """Write the model, the metrics, the report and their TensorBoard views; return the summary."""
    with stage("Scoring", progress):
        assessed = Assessment(model, split.test, split.train, config["seed"], smaller)
        metrics = _measure(assessed, fit, split)
    (folder / SUMMARY).unlink(missing_ok=True)  # of the part of this run that a limit cut short
    rp.save(model, folder / "model.pt")
    write_whole(folder / "metrics.json", json.dumps(_finite(metrics), indent=2) + "\n")
    settings = {key: value for key, value in config.items() if key not in ("resume", "overwrite")}
    page = Page({}, [])
    try:
        with stage("Drawing the report", progress), showing(progress):
            level = config["analysis"]["level"]
            page = write_page(assessed, folder / "report.html", fit, settings, level)
    except Exception as error:
        warn(f"The model and its metrics are saved, but the report failed: {describe(error)}")

    hparams = dict(_column(*item) for item in flatten(settings).items())
    scores = {name: float(metrics[name]) for name in _SCORES if name in metrics}
    images = [folder / "figures" / f"{name}.png" for name in page.figures]
    write_board(folder / "tensorboard", hparams, scores, images, fit.iterations)
    for logger in loggers:
        logger.log_hyperparams(hparams)
        logger.log_metrics(scores, fit.iterations)
        logger.finalize("success")
    lines = [str(model.search)] if "search" in metrics else []
    lines += [_summarize(type(model).__name__, metrics), *_of_counts(metrics, split.train)]
    return "\n".join([*lines, *_of_context(assessed), *page.headlines])


def _measure(assessed: Assessment, fit: rp.FitReport, split: Split) -> dict[str, Any]:
    """The contents of metrics.json. docs/command-line.md lists them."""
    train, validation, test = split
    model, gain = assessed.model, assessed.gain
    ours, trained = assessed.evaluation, assessed.trained
    assert trained is not None
    metrics = {
        "model": name_of(model),
        "test_bits_per_pattern": ours.bits_per_pattern,
        "test_bits_stderr": ours.stderr,
        "test_bits_per_spike": ours.bits_per_spike,
        "counts": assessed.observation.counts,
        "train_bits_per_pattern": trained.bits_per_pattern,
        "independent_bits_per_pattern": assessed.independent.bits_per_pattern,
        "gain_bits_per_pattern": gain.value,
        "gain_bits_stderr": gain.stderr,
        "converged": bool(fit.converged),
        "message": fit.message,
        "iterations": fit.iterations,
        "rms_error": fit.rms_error,
        "max_error": fit.max_error,
        "fit_seconds": fit.seconds,
        "penalties": fit.penalties,
        "n_parameters": sum(parameter.numel() for parameter in model.parameters()),
        "n_neurons": train.n_neurons,
        "n_train_patterns": len(train),
        "n_test_patterns": len(test),
        "test_checksum": f"{checksum(assessed.observation.of(test).numpy()):08x}",
    }
    if validation is not None:
        score = rp.evaluate(model, validation)
        metrics["validation_bits_per_pattern"] = score.bits_per_pattern
        metrics["validation_bits_stderr"] = score.stderr
        metrics["n_validation_patterns"] = len(validation)
    if isinstance(model, rp.RPCircuit):
        metrics["wiring"] = "random" if model.feature_groups()[0].kind == "projections" else "data"
    if (search := getattr(model, "search", None)) is not None:
        metrics["search"] = search.to_dict()
    if assessed.parts.drives:
        metrics["explained_bits"] = {k: part._asdict() for k, part in assessed.explained.items()}
        metrics["decoding"] = {name: each.numbers for name, each in assessed.decoded.items()}
    return metrics


def _summarize(name: str, metrics: dict[str, Any]) -> str:
    """How the fit ended and how the model did against independent neurons, in plain words."""
    gain, error = metrics["gain_bits_per_pattern"], metrics["gain_bits_stderr"]
    size = f"{abs(gain):.3f} ± {error:.3f} bits per pattern"
    if not math.isfinite(error):
        verdict = "There are too few test patterns to compare it with independent neurons."
    elif abs(gain) <= max(2 * error, 5e-4):
        verdict = "It predicts them no better and no worse than independent neurons do."
    elif gain > 0:
        times = f"{2**gain:,.3g}" if gain < 1000 else f"10^{gain * math.log10(2):.0f}"
        verdict = (
            f"It beats independent neurons by {size}: a typical pattern is {times} times as "
            "probable."
        )
    else:
        verdict = f"It does worse than independent neurons, by {size}. Try model=auto."
    if "validation_bits_per_pattern" in metrics:
        verdict += (
            f"\nOn {metrics['n_validation_patterns']:,} validation patterns its log-likelihood is "
            f"{metrics['validation_bits_per_pattern']:.3f} ± "
            f"{metrics['validation_bits_stderr']:.3f}."
        )
    name += " (wired from the data)" * (metrics.get("wiring") == "data")
    steps = "1 step" if metrics["iterations"] == 1 else f"{metrics['iterations']:,} steps"
    outcome = "converged in" if metrics["converged"] else "did NOT converge, and stopped after"
    return (
        f"{name} with {metrics['n_parameters']:,} parameters {outcome} "
        f"{steps} ({metrics['fit_seconds']:.1f} s).\n"
        f"On {metrics['n_test_patterns']:,} held-out patterns its log-likelihood is "
        f"{metrics['test_bits_per_pattern']:.3f} ± {metrics['test_bits_stderr']:.3f} bits per "
        f"pattern (independent neurons: {metrics['independent_bits_per_pattern']:.3f}).\n{verdict}"
    )


def _of_counts(metrics: dict[str, Any], train: rp.Raster) -> Iterator[str]:
    """The line of the summary on spike counts, if they were modelled or matter."""
    if metrics["counts"]:
        yield (
            "These are likelihoods of spike counts, and the independent neurons are Poisson. The "
            f"gain over constant rates is {metrics['test_bits_per_spike']:.3f} bits per spike."
        )
    elif (share := lost_spikes(train)[0]) > 0.1:
        yield f"The 0/1 patterns lose {share:.0%} of the spikes. To model them, add counts=true."


def _of_context(assessed: Assessment) -> Iterator[str]:
    """The lines of the summary on what the drives explain and decode."""
    if bits := assessed.explained:
        parts = [
            f"{PARTS[k]} {bits[k].value:.3f} ± {bits[k].stderr:.3f}" for k in bits if k in PARTS
        ]
        yield f"Bits explained, each beyond those before: {', '.join(parts)}."
    if (finding := judge_interactions(bits)) and finding.text:
        yield f"{finding.headline} {finding.text}"
    for name, decoded in assessed.decoded.items():
        yield f"Decoding {name!r}. {decoded}"


def _column(key: str, value: object) -> tuple[str, str | int | float]:
    """A key as a logger shows it. A section goes by the last name in its `_target_`."""
    if key.endswith("._target_"):
        return key.removesuffix("._target_"), str(value).rpartition(".")[2]
    return key, value if isinstance(value, int | float) else str(value)


def _finite(value: object) -> object:
    """`value` with null for NaN and infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
