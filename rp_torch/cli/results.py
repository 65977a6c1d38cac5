"""What a fit leaves in its folder, and the few lines that say how it went."""

import json
import math
import warnings
from pathlib import Path
from typing import Any

from torch.utils.tensorboard import SummaryWriter

import rp_torch as rp
from rp_torch.checks import warn
from rp_torch.cli.config import Config, flatten
from rp_torch.cli.folder import write_whole
from rp_torch.cli.terminal import describe
from rp_torch.report.style import name_of
from rp_torch.report.verdict import independent_model
from rp_torch.training.identity import checksum


def write_results(
    model: rp.EnergyModel,
    fit: rp.FitReport,
    train: rp.Raster,
    test: rp.Raster,
    config: Config,
    folder: Path,
) -> str:
    """Write the model, the metrics, the report and their TensorBoard views; return the summary."""
    rp.save(model, folder / "model.pt")
    metrics = measure(model, fit, train, test)
    write_whole(folder / "metrics.json", json.dumps(_finite(metrics), indent=2) + "\n")
    settings = {key: value for key, value in config.items() if key not in ("resume", "overwrite")}
    figures = {}
    try:
        figures = rp.report.write_report(
            model,
            test,
            folder / "report.html",
            train=train,
            fit=fit,
            settings=settings,
            seed=config["seed"],
        )
    except Exception as error:
        warn(f"The model and its metrics are saved, but the report failed: {describe(error)}")
    _to_tensorboard(folder / "tensorboard", settings, metrics, figures)
    summary = summarize(type(model).__name__, metrics)
    return f"{model.search}\n{summary}" if "search" in metrics else summary


def measure(
    model: rp.EnergyModel, fit: rp.FitReport, train: rp.Raster, test: rp.Raster
) -> dict[str, Any]:
    """The contents of metrics.json. docs/command-line.md lists them."""
    independent = independent_model(train)
    ours, theirs = rp.evaluate(model, test), rp.evaluate(independent, test)
    gain = rp.evaluation.compare(model, independent, test)
    metrics = {
        "model": name_of(model),
        "test_bits_per_pattern": ours.bits_per_pattern,
        "test_bits_stderr": ours.stderr,
        "train_bits_per_pattern": rp.evaluate(model, train).bits_per_pattern,
        "independent_bits_per_pattern": theirs.bits_per_pattern,
        "gain_bits_per_pattern": gain.value,
        "gain_bits_stderr": gain.stderr,
        "converged": bool(fit.converged),
        "message": fit.message,
        "iterations": fit.iterations,
        "rms_error": fit.rms_error,
        "max_error": fit.max_error,
        "fit_seconds": fit.seconds,
        "n_parameters": sum(parameter.numel() for parameter in model.parameters()),
        "n_neurons": train.n_neurons,
        "n_train_patterns": len(train),
        "n_test_patterns": len(test),
        "test_checksum": f"{checksum(test):08x}",
    }
    if (search := getattr(model, "search", None)) is not None:
        metrics["search"] = search.to_dict()
    return metrics


def summarize(name: str, metrics: dict[str, Any]) -> str:
    """How the fit ended and how the model did against independent neurons, in plain words."""
    gain, error = metrics["gain_bits_per_pattern"], metrics["gain_bits_stderr"]
    size = f"{abs(gain):.3f} ± {error:.3f} bits per pattern"
    if not math.isfinite(error):
        verdict = "There are too few test patterns to compare it with independent neurons."
    elif abs(gain) <= max(2 * error, 5e-4):
        verdict = "It predicts them no better and no worse than independent neurons do."
    elif gain > 0:
        verdict = (
            f"It beats independent neurons by {size}: a typical pattern is "
            f"{2 ** min(gain, 1000):,.3g} times as probable."
        )
    else:
        verdict = f"It does worse than independent neurons, by {size}. Try model=auto."
    steps = "1 step" if metrics["iterations"] == 1 else f"{metrics['iterations']:,} steps"
    outcome = "converged in" if metrics["converged"] else "did NOT converge, and stopped after"
    return (
        f"{name} with {metrics['n_parameters']:,} parameters {outcome} "
        f"{steps} ({metrics['fit_seconds']:.1f} s).\n"
        f"On {metrics['n_test_patterns']:,} held-out patterns its log-likelihood is "
        f"{metrics['test_bits_per_pattern']:.3f} ± {metrics['test_bits_stderr']:.3f} bits per "
        f"pattern (independent neurons: {metrics['independent_bits_per_pattern']:.3f}).\n{verdict}"
    )


def _to_tensorboard(
    folder: Path, settings: Config, metrics: dict[str, Any], figures: dict[str, Any]
) -> None:
    hparams = {
        key.removesuffix("._target_"): value if isinstance(value, int | float) else str(value)
        for key, value in flatten(settings).items()
    }
    names = ("test_bits_per_pattern", "gain_bits_per_pattern", "converged", "fit_seconds")
    scores = {name: float(metrics[name]) for name in names}
    step = metrics["iterations"]
    with SummaryWriter(str(folder)) as writer, warnings.catch_warnings(action="ignore"):
        for name, figure in figures.items():
            writer.add_figure(name, figure, step, close=False)
        writer.flush()  # what follows opens a newer file, and TensorBoard never looks back
        writer.add_hparams(hparams, scores, run_name=".", global_step=step)


def _finite(value: Any) -> Any:
    """`value` with null for NaN and infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
