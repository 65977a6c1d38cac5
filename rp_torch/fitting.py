"""`rp.fit`: training a model, and then calibrating its decoders."""

from typing import Any

from torch import nn

from rp_torch.contract.matching import Patterns
from rp_torch.decoding.training import calibrate
from rp_torch.optim.algorithm import FitReport
from rp_torch.optim.conditional.fit import ConditionalFit
from rp_torch.optim.loop import Loop
from rp_torch.optim.ranks import ALONE
from rp_torch.optim.structure.pruning import Pruning


def fit(
    model: nn.Module,
    data: Patterns,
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

    Returns:
        How the fit ended. The model stays on its device and in its mode, and frozen parameters
        stay as they are. If the model and the raster name the same units, they are matched by name.

    Example:
        >>> model = rp.Pairwise(8)
        >>> rp.fit(model, rp.data.synthetic(8, 2000), seed=0, progress=False).converged
        True

    Options of `rule="gradient"`:
        l2: the precision of a Gaussian prior on the readout: one number, or one for each kind of
            feature (`"rates"`, `"pairs"`, `"synchrony"`, `"projections"`, `"groups"`, and
            `"features"` for your own). By default, cross-validation chooses it for pairs, groups
            and your own; for projections it follows the model's size and the data's correlation
            in time. One number leaves rates and synchrony at their weak defaults where there are
            other features. The report and `model.penalties` state what was used.
        optimizer: `"preconditioned"`, or the paper's `"nesterov"`, which always samples.
        criterion: `"default"` asks for feature errors of at most 1 SD in root mean square and
            1 + √(2 ln features) in the largest; `"paper"` for every error to be at most 1 SD.
        n_chains: the number of persistent chains: 1,024, and down to 256 for very large models and
            for circuits on short recordings.
        max_iterations: the steps after which to give up (6,500).

    Options of `rule="echo"`:
        epochs: passes over the data. By default, enough for a few million updates.
        lr: the first step size (0.01). It falls to 0 as the square of the share of the fit left.
        flip_probability: the chance that an echo differs in a neuron (1.5 / neurons).
        batch_size: the patterns that see the same readout. The default, 1, is the paper's rule.
        l2: as above. It becomes a decay that shrinks the readout about as much.

    An `rp.Mixture` takes `shrinkage`, `temperature` and `max_iterations` instead, and chooses the
    first two on held-out patterns. `rp.ReshapedRP`, and any model whose energy is not a plain
    readout of 0/1 features, take `l2` (one number), `n_chains` and `max_iterations`.

    An `rp.Conditional` needs a `Raster`, is not normalized, and takes `l2`, `lr`, `batch_size` and
    `max_iterations`. Its penalties and when it stops come from held-out data.

    The echo rule has *converged* when its updates cancel, the model's samples stay near the data,
    and a trial of more epochs gains little. It does not aim to match the features' means, so the
    report's errors, which are measured as for `"gradient"`, are often several SDs.
    """
    loop = Loop(model, data, rule=rule, prune=prune, seed=seed, ranks=ALONE, resume=None, **options)
    loop.run(progress=progress)
    calibrate_decoders(loop)
    return loop.finish(normalize=normalize, progress=progress)


def calibrate_decoders(loop: Loop) -> None:
    """Prepare a trained model for `rp.decode`, if it reads any covariate.

    `Loop` only trains. Whoever hands its model to a user calls this after the last step.
    """
    if isinstance(trained := loop.algorithm, ConditionalFit):
        penalties = trained.linear.strengths if trained.linear else {}
        calibrate(trained.model, trained.raster, trained.held_out, penalties)
