"""A Hebbian layer that turns independent noise into noise shared by similarly tuned neurons."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from rp_torch.checks import check_count, check_positive
from rp_torch.studies._arguments import check_number, make_generator
from rp_torch.studies.noise_correlations.populations import TwoPools

#: The settings of `learn_correlations` that the paper states. They produce no correlation.
HEBBIAN_STATED: dict[str, Any] = {"learning_rate": 5e-5, "n_trials": 100, "input_variance": 100.0}

#: Settings chosen so that the correlation comes out near the paper's 0.55.
HEBBIAN_CALIBRATED: dict[str, Any] = {"learning_rate": 1e-3, "n_trials": 100, "input_variance": 1.0}


class HebbianLayer(nn.Module):
    """The linear map y = Wx of each learner, with `weight` `[learners, neurons, neurons]`.

    W starts as the identity plus normal noise of standard deviation `initial_sd`.
    """

    def __init__(
        self,
        n_neurons: int,
        *,
        n_runs: int = 1,
        initial_sd: float = 0.01,
        learning_rate: float = 1e-3,
        seed: int | torch.Generator | None = None,
    ) -> None:
        super().__init__()
        check_count("n_neurons", n_neurons, minimum=2)
        check_count("n_runs", n_runs)
        check_number("initial_sd", initial_sd, least=0)
        check_number("learning_rate", learning_rate, least=0)
        self.learning_rate = learning_rate
        noise = torch.randn(n_runs, n_neurons, n_neurons, generator=make_generator(seed))
        self.weight = nn.Parameter(torch.eye(n_neurons) + initial_sd * noise, requires_grad=False)

    def forward(self, activity: Tensor) -> Tensor:
        """Return the hidden rates for rates `[learners, trials, neurons]`, in the same shape."""
        return activity @ self.weight.mT

    @torch.no_grad()
    def learn(self, activity: Tensor) -> None:
        """Take one step on rates `[learners, neurons]`.

        W += η ŷ x̂ᵀ, where a hat is the z-score across neurons; then rows return to unit length.
        """
        x = activity[:, None]
        self.weight.addcmul_(_z_score(self(x)).mT, _z_score(x), value=self.learning_rate)
        self.weight.div_(torch.linalg.vector_norm(self.weight, dim=2, keepdim=True))


@dataclass(frozen=True)
class HebbianResult:
    """What `learn_correlations` measured, with the weights frozen."""

    layer: HebbianLayer
    residuals: (
        Tensor  #: hidden rates less their mean for the stimulus, `[learners, trials, neurons]`
    )
    within_pool: Tensor  #: mean correlation of the residuals over pairs in one pool, `[learners]`
    between_pools: Tensor  #: the same over pairs in different pools


def learn_correlations(
    *,
    learning_rate: float = 1e-3,
    n_trials: int = 100,
    input_variance: float = 1.0,
    pool_size: int = 100,
    n_runs: int = 20,
    n_test_trials: int = 100,
    seed: int | None = None,
) -> HebbianResult:
    """Train Hebbian layers on two uncorrelated pools, and measure the correlations they create.

    The defaults are `HEBBIAN_CALIBRATED`; pass `**HEBBIAN_STATED` for the paper's settings.

    Args:
        learning_rate: η of `HebbianLayer.learn`.
        n_trials: trials with learning.
        input_variance: the noise variance of one input neuron; its signal is ±1.
        pool_size: neurons in each of the two pools.
        n_runs: independent layers, trained at once.
        n_test_trials: further trials without learning, on which correlations are measured.
        seed: for the weights and the trials.

    Returns:
        The `HebbianResult` of every learner.
    """
    check_count("n_trials", n_trials, minimum=0)
    check_count("n_test_trials", n_test_trials, minimum=4)
    check_count("pool_size", pool_size, minimum=2)
    check_positive("input_variance", input_variance)
    generator = make_generator(seed)
    population = TwoPools(0.0, pool_size=pool_size, pool_variance=pool_size * input_variance)
    layer = HebbianLayer(2 * pool_size, n_runs=n_runs, learning_rate=learning_rate, seed=generator)
    for _ in range(n_trials):
        layer.learn(population.sample(n_runs, seed=generator).activity)

    test = population.sample(n_runs * n_test_trials, seed=generator)
    hidden = layer(test.activity.view(n_runs, n_test_trials, -1))
    residuals = _remove_stimulus(hidden, test.stimulus.view(n_runs, n_test_trials, 1))

    # With each neuron's residuals at unit length, a correlation is a dot product, and the sum of
    # the correlations over all pairs from two pools is the dot product of the pools' sums.
    unit_length = nn.functional.normalize(residuals, dim=1)
    sums = unit_length.unflatten(2, (2, pool_size)).sum(dim=3)
    within = (sums.square().sum(dim=1).mean(dim=1) - pool_size) / (pool_size * (pool_size - 1))
    between = sums.prod(dim=2).sum(dim=1) / pool_size**2
    return HebbianResult(layer, residuals, within, between)


def _remove_stimulus(rates: Tensor, stimulus: Tensor) -> Tensor:
    """Regress a constant and the stimulus out of rates `[learners, trials, neurons]`."""
    rates = rates - rates.mean(dim=1, keepdim=True)
    direction = nn.functional.normalize(stimulus - stimulus.mean(dim=1, keepdim=True), dim=1)
    return rates - direction @ (direction.mT @ rates)


def _z_score(rates: Tensor) -> Tensor:
    return nn.functional.layer_norm(rates, rates.shape[-1:], eps=1e-12)
