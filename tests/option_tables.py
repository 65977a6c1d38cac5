"""The options that `rp.fit` and `rp.normalize` hand on, which no public signature shows."""

import inspect


def keywords(function):
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}


def of_fit():
    from rp_torch.optim.table import METHODS

    return {method.name: keywords(method.options) | {"seed": None} for method in METHODS}


def of_normalize():
    from rp_torch.normalization.methods import _METHODS

    return {name: keywords(function) for name, function in _METHODS.items()}


def handed_on():
    """The default of each option, by the call and the algorithm that takes it."""
    return {f"rp.fit[{name}]": options for name, options in of_fit().items()} | {
        f"rp.normalize[{name}]": options for name, options in of_normalize().items()
    }
