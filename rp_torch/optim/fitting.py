"""`rp.fit`: choose an algorithm, run it, and normalize the result."""

import dataclasses
import time
from typing import Any

from tqdm.auto import tqdm

from rp_torch import normalization
from rp_torch.checks import check_choice, check_options, warn
from rp_torch.data import Raster, as_raster
from rp_torch.models import EnergyModel
from rp_torch.optim.algorithm import Algorithm, FitReport
from rp_torch.optim.likelihood import maximum_likelihood
from rp_torch.optim.ranks import ALONE, Ranks

RULES = {"gradient": maximum_likelihood}


def fit(
    model: EnergyModel,
    data: Any,
    *,
    rule: str = "gradient",
    seed: int | None = None,
    progress: bool = True,
    normalize: bool = True,
    **options: Any,
) -> FitReport:
    """Train `model` in place on `data`, and normalize it. An unconverged fit warns.

    Args:
        data: a `Raster`, or a tensor or array `[patterns, neurons]` of 0s and 1s.
        rule: `"gradient"` maximizes the likelihood, by enumeration up to about 20 neurons and by
            sampling beyond.
        seed: fixes every draw.
        progress: show a progress bar.
        normalize: end with `rp.normalize(model)`, which `log_prob` needs.

    Options of `rule="gradient"`:
        l2: the precision of a Gaussian prior on the readout: one number, or one for each kind of
            feature (`"rates"`, `"pairs"`, `"synchrony"`, `"projections"`, `"groups"`, and
            `"features"` for your own). By default it follows the model's size and the data's
            correlation in time. One number leaves rates and synchrony at their weak defaults
            where there are other features.
        optimizer: `"preconditioned"`, or the paper's `"nesterov"`, which always samples.
        criterion: `"default"` asks for feature errors of at most 1 SD in root mean square and
            1 + √(2 ln features) in the largest; `"paper"` for every error to be at most 1 SD.
        n_chains: the number of persistent chains (1,024).
        max_iterations: the steps after which to give up (6,500).
    """
    raster = check_fit(model, data)
    started = time.perf_counter()
    algorithm = start_fit(model, raster, rule=rule, seed=seed, **options)
    with tqdm(
        total=algorithm.planned, desc="Fitting", unit="step", leave=False, disable=not progress
    ) as bar:
        while not algorithm.done:
            metrics = algorithm.step()
            bar.total = algorithm.planned
            if "rms_error" in metrics:
                bar.set_postfix_str(f"feature error {metrics['rms_error']:.2f} SD", refresh=False)
            bar.update()
    report = dataclasses.replace(algorithm.report(), seconds=time.perf_counter() - started)
    return finish_fit(model, report, seed=seed, normalize=normalize)


def check_fit(model: EnergyModel, data: Any) -> Raster:
    """`data` as a raster of the model's neurons."""
    if not isinstance(model, EnergyModel):
        raise ValueError(
            f"Expected a model such as rp.RPCircuit(n_neurons), got {type(model).__name__}. "
            "Your own model must subclass rp.EnergyModel."
        )
    return as_raster(data, model.n_neurons)


def start_fit(
    model: EnergyModel,
    raster: Raster,
    *,
    rule: str = "gradient",
    seed: int | None = None,
    ranks: Ranks = ALONE,
    **options: Any,
) -> Algorithm:
    """The algorithm for these arguments of `fit`, before its first step."""
    make = RULES[check_choice("rule", rule, RULES)]
    check_options(f"rule={rule!r}", options, make, hidden=("ranks",))
    algorithm = make(model, raster, seed=seed, ranks=ranks, **options)
    model.unit_ids = raster.unit_ids if raster.has_unit_names else None
    model.bin_size = raster.bin_size
    return algorithm


def finish_fit(
    model: EnergyModel, report: FitReport, *, seed: int | None, normalize: bool = True
) -> FitReport:
    """What follows the last step."""
    if not report.converged:
        warn(report.message)
    if normalize:
        normalization.normalize(model, seed=seed)
    return report
