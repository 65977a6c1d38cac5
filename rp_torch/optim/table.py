"""Which algorithm fits which model."""

from collections.abc import Mapping

from torch import nn

from rp_torch import backends
from rp_torch.checks import check_choice, check_options
from rp_torch.contract import Energy, Gated
from rp_torch.data import Raster
from rp_torch.errors import ArgumentError
from rp_torch.optim.algorithm import Algorithm, Method
from rp_torch.optim.conditional import fit as conditional
from rp_torch.optim.echo.epochs import EchoFit, EchoOptions
from rp_torch.optim.echo.rule import can_echo, refusal
from rp_torch.optim.em.ensemble import MixtureFit, MixtureOptions, components_of
from rp_torch.optim.likelihood.linear import LikelihoodOptions, maximum_likelihood
from rp_torch.optim.likelihood.natural_gradient import NaturalGradient, NaturalGradientOptions
from rp_torch.optim.per_class import PerClassFit
from rp_torch.optim.ranks import Ranks
from rp_torch.optim.structure.growth import Growth, adapting
from rp_torch.optim.structure.pruned_fit import PrunedFit
from rp_torch.optim.structure.pruning import SELECTIONS, Pruning


def _is_energy(model: nn.Module) -> bool:
    return isinstance(model, Energy)


def _has_drives(model: nn.Module) -> bool:
    return hasattr(model, "drives") and hasattr(model, "logits")


def _is_mixture(model: nn.Module) -> bool:
    return components_of(model) is not None


def _adapts(model: nn.Module) -> bool:
    return bool(adapting(model))


def _is_linear(model: nn.Module) -> bool:
    return isinstance(model, Energy) and backends.select(model, host=True).linear


METHODS = (  # of the rows with the rule asked for, the first that applies is taken
    Method(
        "conditional",
        "gradient",
        _has_drives,
        conditional.ConditionalOptions,
        conditional.ConditionalFit,
        normalizes=False,
        validate=conditional.validate,
    ),
    Method("mixture", "gradient", _is_mixture, MixtureOptions, MixtureFit),
    Method("adapted", "gradient", _adapts, LikelihoodOptions, Growth),
    Method("gradient", "gradient", _is_linear, LikelihoodOptions, maximum_likelihood),
    Method("energy", "gradient", _is_energy, NaturalGradientOptions, NaturalGradient),
    Method("echo", "echo", can_echo, EchoOptions, EchoFit),
)
RULES = tuple(dict.fromkeys(method.rule for method in METHODS))


def find_method(model: nn.Module, rule: str) -> Method:
    """The row that fits `model` by `rule`. For a classifier, it must fit all the circuits."""
    check_choice("rule", rule, RULES)
    parts = model.circuits if isinstance(model, Gated) else [model]
    methods = [method for method in METHODS if all(map(method.applies, parts))]
    if not methods:
        raise ValueError(
            f"Expected a model such as rp.RPCircuit(n_neurons), got {type(model).__name__}. "
            "Your own model must subclass rp.EnergyModel."
        )
    for method in methods:
        if method.rule == rule:
            return method
    raise refusal(model)


def start_algorithm(
    method: Method,
    model: nn.Module,
    raster: Raster,
    options: Mapping[str, object],
    prune: Pruning | str | None,
    seed: int,
    ranks: Ranks,
) -> Algorithm:
    """The method's algorithm before its first step: once, for each class, or for each round."""
    check_options(f"rule={method.rule!r}", options, method.options)
    checked = method.options(**options)

    for part in model.circuits if isinstance(model, Gated) else [model]:
        if isinstance(part, Energy) and not any(p.requires_grad for p in part.parameters()):
            raise ValueError(
                f"{type(part).__name__} has no parameters to learn, or all are frozen. Set "
                "requires_grad on some, or call rp.normalize(model) to use it as it is."
            )

    def start(model: nn.Module, raster: Raster, seed: int) -> Algorithm:
        return method.start(model, raster, checked, seed, ranks)

    if prune is not None:
        if _has_drives(model):
            raise ArgumentError(
                "Pruning is not available under drives. Prune the circuit by itself with rp.fit, "
                "and then put it into rp.Conditional.",
                "prune",
            )
        if not isinstance(prune, Pruning):
            prune = Pruning(check_choice("prune", prune, SELECTIONS))
        return PrunedFit(model, raster, prune, start, seed, ranks)
    if isinstance(model, Gated):
        return PerClassFit(model, raster, start, seed)
    return start(model, raster, seed)
