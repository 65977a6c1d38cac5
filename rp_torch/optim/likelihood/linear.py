"""Maximum likelihood for a model that is linear in its readout."""

from collections.abc import Mapping
from dataclasses import dataclass

from rp_torch.checks import check_choice, check_count, check_memory
from rp_torch.contract import Energy, read_readout
from rp_torch.data import Raster
from rp_torch.data.folds import MIN_PATTERNS
from rp_torch.optim.algorithm import Algorithm
from rp_torch.optim.likelihood.convergence import CRITERIA
from rp_torch.optim.likelihood.count_steps import matching_steps
from rp_torch.optim.likelihood.newton import ExactAscent, exact_moments
from rp_torch.optim.likelihood.objective import Objective, StandIn
from rp_torch.optim.likelihood.prior import L2, strengths, unset_kinds
from rp_torch.optim.likelihood.stochastic import SampledAscent
from rp_torch.optim.likelihood.validation import Ascent, ValidatedFit
from rp_torch.optim.ranks import Ranks


@dataclass(frozen=True, kw_only=True)
class LikelihoodOptions:
    """`rp.fit` explains these."""

    l2: L2 = None
    optimizer: str = "preconditioned"
    criterion: str = "default"
    n_chains: int | None = None
    max_iterations: int = 6500

    def __post_init__(self) -> None:
        check_choice("optimizer", self.optimizer, ("preconditioned", "nesterov"))
        check_choice("criterion", self.criterion, CRITERIA)
        if self.n_chains is not None:
            check_count("n_chains", self.n_chains)
        check_count("max_iterations", self.max_iterations)


def maximum_likelihood(
    model: Energy, raster: Raster, options: LikelihoodOptions, seed: int, ranks: Ranks
) -> Algorithm:
    """Newton's method where the model's moments can be summed, and otherwise stochastic ascent.

    A readout that is all zero starts from the prior's centre, with the data's distribution of spike
    counts if it has a step for each. Any other starts where it is.
    Cross-validation chooses the strengths that `l2` leaves open, but that of projections.
    """
    n_chains, nesterov = options.n_chains or 1024, options.optimizer == "nesterov"
    size = len(model.readout.weight)
    check_memory(
        size * 2000 + n_chains * model.n_neurons * 30,
        f"Fitting {size:,} features with {n_chains:,} chains",
        "Lower n_projections or n_chains, or select fewer neurons.",
        "n_projections",
        "n_chains",
    )
    l2 = strengths(model, raster, options.l2)

    def start(l2: Mapping[str, float], max_iterations: int) -> Ascent:
        objective = Objective(model, raster, l2, options.criterion, ranks)
        if not read_readout(model).any():
            objective.write(matching_steps(model, raster, objective.prior.centre))
        if not nesterov and (moments := exact_moments(objective.backend)):
            return ExactAscent(model, raster, objective, moments, max_iterations)
        return SampledAscent(
            model,
            raster,
            objective,
            nesterov=nesterov,
            n_chains=options.n_chains,
            max_iterations=max_iterations,
            seed=seed,
            ranks=ranks,
        )

    # Validation needs real patterns, and a fit that has also converged along its flat directions.
    can_validate = len(raster) >= MIN_PATTERNS and not isinstance(raster, StandIn) and not nesterov
    # The weights of projections are not read as couplings, and their starting strength predicts
    # too nearly as well as the best one to be worth a second fit.
    kinds = [kind for kind in unset_kinds(model, options.l2) if kind != "projections"]
    if can_validate and kinds:
        return ValidatedFit(start, l2, kinds, options.max_iterations)
    return start(l2, options.max_iterations)
