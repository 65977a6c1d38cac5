"""Choosing how to maximize a model's likelihood."""

from rp_torch.checks import check_choice, check_count, check_memory
from rp_torch.data import Raster
from rp_torch.models import EnergyModel
from rp_torch.optim.algorithm import Algorithm
from rp_torch.optim.ascent import MAX_ITERATIONS, SampledAscent
from rp_torch.optim.criterion import CRITERIA
from rp_torch.optim.newton import ExactAscent, exact_moments
from rp_torch.optim.objective import Objective
from rp_torch.optim.prior import L2
from rp_torch.optim.ranks import ALONE, Ranks


def maximum_likelihood(
    model: EnergyModel,
    raster: Raster,
    *,
    l2: L2 = None,
    optimizer: str = "preconditioned",
    criterion: str = "default",
    n_chains: int = 1024,
    max_iterations: int = MAX_ITERATIONS,
    seed: int | None = None,
    ranks: Ranks = ALONE,
) -> Algorithm:
    """The algorithm that fits `model` to `raster`; `rp.fit` explains the options.

    A readout that is all zero starts from the prior's centre; any other starts where it is.
    """
    check_choice("optimizer", optimizer, ("preconditioned", "nesterov"))
    check_choice("criterion", criterion, CRITERIA)
    check_count("n_chains", n_chains)
    check_count("max_iterations", max_iterations)
    seed = ranks.agree_on_seed(seed)

    size = len(model.readout.weight)
    check_memory(
        size * 2000 + n_chains * model.n_neurons * 30,
        f"Fitting {size:,} features with {n_chains:,} chains",
        "Lower n_projections or n_chains, or select fewer neurons.",
    )
    objective = Objective(model, raster, l2, criterion, ranks)
    if not model._weights().any():
        model._set_weights(objective.prior.centre)
    if optimizer != "nesterov" and (moments := exact_moments(model)):
        return ExactAscent(model, raster, objective, moments, max_iterations)
    return SampledAscent(
        model,
        raster,
        objective,
        nesterov=optimizer == "nesterov",
        n_chains=n_chains,
        max_iterations=max_iterations,
        seed=seed,
        ranks=ranks,
    )
