"""How many bits the rates, the covariates, the past and the interactions explain."""

import copy
from collections.abc import Sequence

import numpy as np
from scipy.special import logit

from rp_torch.contract import write_readout
from rp_torch.data import Raster
from rp_torch.errors import ArgumentError
from rp_torch.evaluation.likelihood import Evaluation, difference, evaluate
from rp_torch.models import Conditional, Estimate, Independent
from rp_torch.models.drives.base import Drive
from rp_torch.models.parts import raster_for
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

    Example:
        >>> train, test = rp.data.synthetic(8, 2000).split(seed=0)
        >>> model = rp.Conditional(None, rp.drives.History(8))
        >>> fit = rp.fit(model, train, seed=0)
        >>> list(rp.evaluation.explained_bits(model, train, test))
        ['rates', 'past']
    """
    if not isinstance(model, Conditional):
        raise ArgumentError(
            f"Expected an rp.Conditional, got {type(model).__name__}. Set other models beside each "
            "other with rp.evaluation.compare.",
            "model",
        )
    return explained_bits_of(model, train, evaluate(model, test, seed=seed), seed)


def explained_bits_of(
    model: Conditional, train: Raster, whole: Evaluation, seed: int | None
) -> dict[str, Estimate]:
    """`explained_bits`, given the model's own evaluation."""
    train, test = raster_for(model, train), whole.raster

    def score(drives: Sequence[Drive]) -> Evaluation:
        if model.model is None and len(drives) == len(model.drives):
            return whole
        smaller = Conditional(None, *copy.deepcopy(list(drives)))
        if any(parameter.requires_grad for parameter in smaller.parameters()):
            loop = Loop(smaller, train, seed=seed)  # it is only scored, and needs no decoder
            loop.run()
            loop.finish()
        return evaluate(smaller, test)

    patterns = train.patterns.numpy()
    shared = -logit((np.count_nonzero(patterns) + 0.5) / (patterns.size + 1))
    before = evaluate(independent_neurons(np.full(train.n_neurons, shared)), test)
    steps = {"rates": evaluate(independent_neurons(fields_of(patterns)), test)}
    past = [drive for drive in model.drives if drive.reach]
    if covariates := [drive for drive in model.drives if not drive.reach]:
        steps["covariates"] = score(covariates)
    if past:
        steps["past"] = score(model.drives)
    if model.model is not None:
        steps["interactions"] = whole

    bits = {}
    for name, after in steps.items():
        bits[name], before = difference(after, before), after
    if past and covariates:
        bits["covariates_beyond_past"] = difference(steps["past"], score(past))
    return bits


def independent_neurons(fields: np.ndarray) -> Independent:
    """The normalized model in which each neuron's log-odds of firing are −`fields`."""
    model = Independent(len(fields)).double()
    write_readout(model, fields)
    normalize(model, "exact")
    return model
