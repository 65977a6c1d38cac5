"""`rp.fit`: choose an algorithm, run it, and normalize the result."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

from tqdm import tqdm

from rp_torch import normalization
from rp_torch.checks import check_choice, check_options, warn
from rp_torch.data import Raster, as_raster
from rp_torch.models import AdaptedRP, EnergyModel, Mixture, RPClassifier
from rp_torch.optim.adapted import grow_projections
from rp_torch.optim.algorithm import Algorithm, FitReport
from rp_torch.optim.contrastive import contrastive_ascent
from rp_torch.optim.echo_fit import EchoFit
from rp_torch.optim.gated import GatedFit
from rp_torch.optim.likelihood import maximum_likelihood
from rp_torch.optim.mixture import fit_mixture
from rp_torch.optim.pruned_fit import PrunedFit
from rp_torch.optim.pruning import SELECTIONS, Pruning
from rp_torch.optim.ranks import ALONE, Ranks

RULES = ("gradient", "echo")


def fit(
    model: EnergyModel | RPClassifier,
    data: Any,
    *,
    rule: str = "gradient",
    prune: Pruning | str | None = None,
    seed: int | None = None,
    progress: bool = True,
    normalize: bool = True,
    **options: Any,
) -> FitReport:
    """Train `model` in place on `data`, and normalize it. An unconverged fit warns.

    Args:
        data: a `Raster`, or a tensor or array `[patterns, neurons]` of 0s and 1s. An
            `RPClassifier` needs a `Raster` with labels.
        rule: `"gradient"` maximizes the likelihood, by enumeration up to about 20 neurons and by
            sampling beyond. `"echo"` is the local rule of `rp.optim.EchoRule`.
        prune: an `rp.optim.Pruning`, or `"random"` or `"greedy"` for one with default settings.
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

    Options of `rule="echo"`:
        epochs: passes over the data. By default, enough for a few million updates.
        lr: the first step size (0.01). It falls to 0 as the square of the share of the fit left.
        flip_probability: the chance that an echo differs in a neuron (1.5 / neurons).
        batch_size: the patterns that see the same readout. The default, 1, is the paper's rule.
        l2: as above. It becomes a decay that shrinks the readout about as much.

    An `rp.Mixture` takes `shrinkage`, `temperature` and `max_iterations` instead, and chooses the
    first two on held-out patterns. `rp.ReshapedRP`, and your own model with only a `forward`, take
    `l2` (one number), `n_chains` and `max_iterations`.

    The echo rule has *converged* when its updates cancel to within the data's sampling noise, and
    the model's samples stay near the data. It does not aim to match the features' means, so the
    report's errors, which are measured as for `"gradient"`, are often several SDs.
    """
    raster = check_fit(model, data)
    started = time.perf_counter()
    algorithm = start_fit(model, raster, rule=rule, prune=prune, seed=seed, **options)
    with tqdm(
        total=algorithm.planned, desc="Fitting", unit="step", leave=False, disable=not progress
    ) as bar:
        while not algorithm.done:
            metrics = algorithm.step()
            bar.total = algorithm.planned
            if "rms_error" in metrics:
                bar.set_postfix_str(f"feature error {metrics['rms_error']:.2f} SD", refresh=False)
            elif "flow" in metrics:
                bar.set_postfix_str(f"flow {metrics['flow']:.3f}", refresh=False)
            bar.update()
    report = dataclasses.replace(algorithm.report(), seconds=time.perf_counter() - started)
    return finish_fit(model, report, seed=seed, normalize=normalize)


def check_fit(model: EnergyModel | RPClassifier, data: Any) -> Raster:
    """`data` as a raster of the model's neurons."""
    if not isinstance(model, EnergyModel | RPClassifier):
        raise ValueError(
            f"Expected a model such as rp.RPCircuit(n_neurons), got {type(model).__name__}. "
            "Your own model must subclass rp.EnergyModel."
        )
    return as_raster(data, model.n_neurons)


def start_fit(
    model: EnergyModel | RPClassifier,
    raster: Raster,
    *,
    rule: str = "gradient",
    prune: Pruning | str | None = None,
    seed: int | None = None,
    ranks: Ranks = ALONE,
    **options: Any,
) -> Algorithm:
    """The algorithm for these arguments of `fit`, before its first step."""
    check_choice("rule", rule, RULES)
    make = EchoFit if rule == "echo" else _by_likelihood(model)
    check_options(f"rule={rule!r}", options, make, hidden=("ranks", "effort"))
    algorithm: Algorithm
    if prune is not None:
        if not isinstance(prune, Pruning):
            prune = Pruning(check_choice("prune", prune, SELECTIONS))
        algorithm = PrunedFit(model, raster, prune, make, options, seed=seed, ranks=ranks)
    elif isinstance(model, RPClassifier):
        algorithm = GatedFit(model, raster, make, options, seed=seed, ranks=ranks)
    else:
        algorithm = make(model, raster, seed=seed, ranks=ranks, **options)
    model.unit_ids = raster.unit_ids if raster.has_unit_names else None
    model.bin_size = raster.bin_size
    return algorithm


def _by_likelihood(model: EnergyModel | RPClassifier) -> Callable[..., Algorithm]:
    if isinstance(model, RPClassifier):
        return maximum_likelihood
    if isinstance(model, Mixture):
        return fit_mixture
    if isinstance(model, AdaptedRP):
        return grow_projections
    return maximum_likelihood if model._is_linear() else contrastive_ascent


def finish_fit(
    model: EnergyModel | RPClassifier,
    report: FitReport,
    *,
    seed: int | None,
    normalize: bool = True,
) -> FitReport:
    """What follows the last step."""
    if not report.converged:
        warn(report.message)
    if normalize:
        normalization.normalize(model, seed=seed)
    return report
