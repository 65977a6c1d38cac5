"""How many bits the rates, the covariates, the past and the interactions explain."""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import logit

from rp_torch import seeding
from rp_torch.contract import write_readout
from rp_torch.data import Raster
from rp_torch.data.repeats import find_repeats, shuffle_trials
from rp_torch.errors import ArgumentError
from rp_torch.evaluation.likelihood import Evaluation, difference, evaluate
from rp_torch.models import Conditional, EnergyModel, Estimate, Independent
from rp_torch.models.drives.base import Drive
from rp_torch.models.parts import parts_of, raster_for
from rp_torch.normalization import normalize
from rp_torch.optim.loop import Loop
from rp_torch.sampling.modes import fields_of


def explained_bits(
    model: Conditional, train: Raster, test: Raster, *, seed: int | None = 0
) -> dict[str, Estimate]:
    """Returns the test bits per pattern that each part of a fitted model adds, with their errors.

    The parts join in this order, and those that the model lacks are left out: `"rates"`, over one
    rate for all neurons; `"covariates"`; `"past"`; and `"interactions"` within the bin. They add
    up to the model's gain over that one rate. Each smaller model is fitted anew to `train`, with
    the default options.

    What the covariates and the past both tell goes to the first of them. So a model with both also
    gets `"covariates_beyond_past"`, which is what the past cannot stand in for.

    An energy also takes up whatever part of the shared response the drives cannot follow. So where
    trials repeat, with the same length, label and covariates, there is a control:
    `"interactions_shuffled"` is `"interactions"` after each neuron's trials have been permuted
    among their repeats, and the model fitted again. That keeps each neuron's response and removes
    the noise correlations, of which only an excess over the control is evidence.

    Example:
        >>> train, test = rp.data.synthetic(8, 2000).split(seed=0)
        >>> model = rp.Conditional(None, rp.drives.History(8))
        >>> fit = rp.fit(model, train, seed=0)
        >>> list(rp.evaluation.explained_bits(model, train, test))
        ['rates', 'past']
    """
    if not parts_of(model).drives:
        raise ArgumentError(
            f"Expected an rp.Conditional, got {type(model).__name__}. Set other models beside each "
            "other with rp.evaluation.compare.",
            "model",
        )
    return explained_bits_of(evaluate(model, test, seed=seed), train, seed)


def explained_bits_of(whole: Evaluation, train: Raster, seed: int | None) -> dict[str, Estimate]:
    """`explained_bits`, given the model's own evaluation."""
    train, test = raster_for(whole.model, train), whole.raster
    energy, drives = parts_of(whole.model)

    def score(some: Sequence[Drive]) -> Evaluation:
        if energy is None and len(some) == len(drives):
            return whole
        return evaluate(_refitted(None, some, train, seed), test)

    patterns = train.patterns.numpy()
    shared = -logit((np.count_nonzero(patterns) + 0.5) / (patterns.size + 1))
    before = evaluate(independent_neurons(np.full(train.n_neurons, shared)), test)
    steps = {"rates": evaluate(independent_neurons(fields_of(patterns)), test)}
    past = [drive for drive in drives if drive.reach]
    if covariates := [drive for drive in drives if not drive.reach]:
        steps["covariates"] = score(covariates)
    if past:
        steps["past"] = score(drives)
    if energy is not None:
        steps["interactions"] = whole

    bits = {}
    for name, after in steps.items():
        bits[name], before = difference(after, before), after
    if past and covariates:
        bits["covariates_beyond_past"] = difference(steps["past"], score(past))
    if energy is not None and (shuffled := _shuffled(whole, train, seed)):
        train, test = shuffled
        # Drives that read no earlier spikes see the same responses as before, and need no new fit.
        without = _refitted(None, drives, train, seed) if past else steps["covariates"].model
        with_energy = evaluate(_refitted(energy, drives, train, seed), test, seed=seed)
        bits["interactions_shuffled"] = difference(with_energy, evaluate(without, test))
    return bits


def independent_neurons(fields: np.ndarray) -> Independent:
    """The normalized model in which each neuron's log-odds of firing are −`fields`."""
    model = Independent(len(fields)).double()
    write_readout(model, fields)
    normalize(model, "exact")
    return model


def _shuffled(whole: Evaluation, train: Raster, seed: int | None) -> list[Raster]:
    """The training and the test data with their trials shuffled, if both have repeats."""
    rasters, rng = (train, whole.raster), seeding.generator(seed)
    names = parts_of(whole.model).covariates
    repeats = [find_repeats(raster, names or tuple(raster.covariates)) for raster in rasters]
    if not all(repeats):
        return []
    return [shuffle_trials(*pair, rng) for pair in zip(rasters, repeats, strict=True)]


def _refitted(
    energy: EnergyModel | None, drives: Sequence[Drive], train: Raster, seed: int | None
) -> Conditional:
    """A copy of these parts, fitted to `train`. It is only scored, and so gets no decoder."""
    energy, drives = copy.deepcopy((energy, drives))
    model = Conditional(energy, *drives)
    if model.model is not None and all(p.requires_grad for p in model.model.parameters()):
        with torch.random.fork_rng(devices=[]):  # a fit would start from the learned interactions
            torch.default_generator.manual_seed(seed or 0)
            model.model.reset_parameters()
    if any(parameter.requires_grad for parameter in model.parameters()):
        loop = Loop(model, train, seed=seed)
        loop.run()
        loop.finish()
    return model
