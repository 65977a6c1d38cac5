"""How many bits the rates, the covariates, the past and the interactions explain."""

import copy
from collections.abc import Mapping, Sequence

import numpy as np
import torch

from rp_torch import seeding
from rp_torch.contract import like, write_readout
from rp_torch.data import Raster
from rp_torch.data.repeats import find_repeats, shuffle_trials
from rp_torch.errors import ArgumentError
from rp_torch.evaluation.likelihood import Evaluation, difference, evaluate
from rp_torch.models import Conditional, EnergyModel, Estimate, Independent, Model
from rp_torch.models.drives import Constant
from rp_torch.models.drives.base import Drive
from rp_torch.models.observations import PATTERNS, Observation
from rp_torch.models.parts import observation_of, parts_of, raster_for
from rp_torch.normalization import normalize
from rp_torch.optim.loop import Loop


def explained_bits(
    model: Conditional, train: Raster, test: Raster, *, seed: int | None = 0
) -> dict[str, Estimate]:
    """Returns the test bits per pattern that each part of a fitted model adds, with their errors.

    The parts join in this order, and those that the model lacks are left out: `"rates"`, over one
    rate for all neurons; `"covariates"`; `"past"`; and `"interactions"` within the bin. They add
    up to the model's gain over that one rate. Each smaller model is fitted anew to `train`, with
    the default options.

    For counts, an energy can also make a neuron silent more or less often than a Poisson one of
    its rate. That is no interaction, so it comes before them, as `"dispersion"`.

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
    whole = evaluate(model, test, seed=seed)
    return explained_bits_of(whole, smaller_models(model, train, seed), train, seed)


def smaller_models(model: Model, train: Raster, seed: int | None) -> dict[str, Conditional]:
    """The models that `explained_bits` fits to `train`. They use nothing that `model` has learned.

    Each is named for the last part that joins it, and `"past_alone"` lacks the covariates. One that
    would be the model itself is left out.
    """
    (energy, drives), counts = parts_of(model), observation_of(model).counts
    past = [drive for drive in drives if drive.reach]
    covariates = [drive for drive in drives if drive.covariates and not drive.reach]
    subsets = {
        "covariates": covariates,
        "past": drives if past else [],
        "past_alone": past if covariates else [],
    }
    models = {
        name: Conditional(None, *some, counts=counts)
        for name, some in subsets.items()
        if some and (energy is not None or len(some) < len(drives))
    }
    if energy is not None and drives and counts:
        unconnected = Independent(energy.n_neurons).to(like(model))
        models["dispersion"] = Conditional(unconnected, *drives, counts=True)
    return {name: _refitted(each, raster_for(model, train), seed) for name, each in models.items()}


def explained_bits_of(
    whole: Evaluation, smaller: Mapping[str, Conditional], train: Raster, seed: int | None
) -> dict[str, Estimate]:
    """`explained_bits`, given the model's own evaluation and its `smaller_models`."""
    train, test = raster_for(whole.model, train), whole.raster
    (energy, drives), observation = parts_of(whole.model), observation_of(whole.model)

    def refitted(energy: EnergyModel | None, some: Sequence[Drive], data: Raster) -> Conditional:
        return _refitted(Conditional(energy, *some, counts=observation.counts), data, seed)

    def score(name: str) -> Evaluation:
        return evaluate(smaller[name], test, seed=seed) if name in smaller else whole

    before = evaluate(independent_model(train, observation, shared=True), test)
    steps = {"rates": evaluate(independent_model(train, observation), test)}
    past = [drive for drive in drives if drive.reach]
    if covariates := [drive for drive in drives if drive.covariates and not drive.reach]:
        steps["covariates"] = score("covariates")
    if past:
        steps["past"] = score("past")
    if "dispersion" in smaller:
        steps["dispersion"] = score("dispersion")
    uncoupled = list(steps.values())[-1].model
    if energy is not None:
        steps["interactions"] = whole

    bits = {}
    for name, after in steps.items():
        bits[name], before = difference(after, before), after
    if past and covariates:
        bits["covariates_beyond_past"] = difference(steps["past"], score("past_alone"))
    if energy is not None and (shuffled := _shuffled(whole, train, seed)):
        train, test = shuffled
        # Drives that read no earlier spikes see the same responses as before, and need no new fit.
        without = refitted(parts_of(uncoupled).energy, drives, train) if past else uncoupled
        with_energy = evaluate(refitted(energy, drives, train), test, seed=seed)
        bits["interactions_shuffled"] = difference(with_energy, evaluate(without, test))
    return bits


def independent_model(
    raster: Raster, observation: Observation = PATTERNS, *, shared: bool = False
) -> Model:
    """Independent neurons with the raster's rates, or with one `shared` rate, ready to score."""
    spikes, n = observation.of(raster).numpy().sum(0, dtype=np.int64), raster.n_neurons
    totals = (np.full(n, spikes.sum()), n * len(raster)) if shared else (spikes, len(raster))
    logits = observation.constant_logits(*totals)
    if observation.counts:
        rates = Constant(n).double()
        rates.bias.detach().copy_(torch.from_numpy(logits))
        return Conditional(None, rates, counts=True)
    model = Independent(n).double()
    write_readout(model, -logits)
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


def _refitted(model: Conditional, train: Raster, seed: int | None) -> Conditional:
    """A copy of the model, fitted to `train`. It is only scored, and so gets no decoder."""
    model = copy.deepcopy(model)
    if model.model is not None and all(p.requires_grad for p in model.model.parameters()):
        with torch.random.fork_rng(devices=[]):  # a fit would start from the learned interactions
            torch.default_generator.manual_seed(seed or 0)
            model.model.reset_parameters()
    if any(parameter.requires_grad for parameter in model.parameters()):
        loop = Loop(model, train, seed=seed)
        loop.run()
        loop.finish()
    return model
