"""`rp.fit`."""

from typing import Any

from torch import nn

from rp_torch import normalization
from rp_torch.checks import warn
from rp_torch.optim.algorithm import Algorithm, FitReport
from rp_torch.optim.loop import Loop
from rp_torch.optim.ranks import ALONE
from rp_torch.optim.structure.pruning import Pruning
from rp_torch.optim.table import RULES  # noqa: F401


def fit(
    model: nn.Module,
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
    loop = Loop(model, data, rule=rule, prune=prune, seed=seed, ranks=ALONE, resume=None, **options)
    loop.run(progress=progress)
    return loop.finish(normalize=normalize)


def start_fit(model: nn.Module, data: Any, **arguments: Any) -> Algorithm:
    return Loop(model, data, **arguments).algorithm


def finish_fit(model: Any, report: FitReport, *, seed: int | None) -> FitReport:
    if not report.converged:
        warn(report.message)
    normalization.normalize(model, seed=seed)
    return report
