"""Pools of similarly tuned neurons whose noise correlation varies while their information does not.

Noise in a pool of n neurons splits into the pool's mean and the deviations from it. The two parts
are independent, so they are drawn separately, in time linear in the number of neurons, and no
covariance matrix is ever formed.
"""

import math
from dataclasses import KW_ONLY, dataclass
from statistics import NormalDist
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from rp_torch.checks import check_count, check_positive
from rp_torch.studies._arguments import check_number, make_generator, random_signs

_ROUNDING = 1e-12


class Trial(NamedTuple):
    """One trial of every learner."""

    activity: Tensor  #: rates, `[learners, neurons]`, pool after pool
    stimulus: Tensor  #: ±1 along each stimulus axis, `[learners, axes]`
    cue: Tensor  #: index of the axis that counts, `[learners]`

    @property
    def answer(self) -> Tensor:
        """The rewarded choice, ±1, `[learners]`."""
        return self.stimulus.gather(1, self.cue[:, None])[:, 0]


@dataclass(frozen=True)
class TwoPools:
    """Two pools of n neurons that prefer opposite stimuli, μ = ±1.

    The mean rate is sμ for the stimulus s = ±1. Two neurons of a pool have noise correlation φ,
    and the pools are independent. A neuron's variance v = P / (n + n(n−1)φ) falls as φ rises, so
    that a pool's sum keeps the variance P.

    Args:
        correlation: φ, with −1/(n−1) < φ ≤ 1.
        pool_size: n.
        pool_variance: P.
    """

    correlation: float = 0.0
    _: KW_ONLY
    pool_size: int = 100
    pool_variance: float = 10_000.0

    #: How a readout of this task starts and chooses, unless `learn_readout` is told otherwise.
    initial_sd: ClassVar[float] = 1e-4
    inverse_temperature: ClassVar[float] = 1e4

    def __post_init__(self) -> None:
        _check_pools(self.pool_size, self.pool_variance)
        check_number("correlation", self.correlation)
        if self.correlation > 1 or self._mean_mode <= _ROUNDING:
            raise ValueError(
                f"No valid covariance: the correlation must satisfy -1/(pool_size - 1) < "
                f"correlation <= 1, but {-1 / (self.pool_size - 1):.4g} < {self.correlation:g} "
                f"<= 1 is false. Choose a correlation in that range."
            )

    @property
    def _mean_mode(self) -> float:
        """The correlation matrix's eigenvalue along a pool's mean."""
        return 1 + (self.pool_size - 1) * self.correlation

    @property
    def neuron_variance(self) -> float:
        """v, the noise variance of one neuron."""
        return self.pool_variance / (self.pool_size * self._mean_mode)

    @property
    def preferences(self) -> Tensor:
        """μ of every neuron, `[1, neurons]`. These are also the optimal readout's weights."""
        return torch.tensor([[1.0, -1.0]]).repeat_interleave(self.pool_size, dim=1)

    @property
    def optimal_accuracy(self) -> float:
        """Φ(2n / √(2P)), whatever the correlation."""
        return NormalDist().cdf(2 * self.pool_size / math.sqrt(2 * self.pool_variance))

    def sample(self, n_runs: int, *, seed: int | torch.Generator | None = None) -> Trial:
        """Return a `Trial`: a random stimulus and the response, for each of `n_runs` learners."""
        check_count("n_runs", n_runs)
        generator = make_generator(seed)
        stimulus = random_signs((n_runs, 1), generator)
        shared = torch.randn(n_runs, 2, generator=generator)
        shared *= math.sqrt(self.pool_variance) / self.pool_size
        pool_means = stimulus * torch.tensor([1.0, -1.0]) + shared
        private_variance = self.neuron_variance * (1 - self.correlation)
        activity = _scatter(pool_means, self.pool_size, private_variance, generator)
        return Trial(activity, stimulus, torch.zeros(n_runs, dtype=torch.long))


@dataclass(frozen=True)
class CuedPools:
    """Four pools of n neurons that prefer the directions (a, b) ∈ {±1}².

    The mean rate is aV + bH for the stimulus (V, H) ∈ {±1}², and a cue says which of the two axes
    counts. The correlations follow the cue. A neuron's variance
    v = P / (n + n(n−1)φs + n²(φr − φi)) holds the noise along the cued axis fixed.

    Args:
        same: φs, the noise correlation within a pool.
        relevant: φr, between pools that share only their preference on the cued axis.
        irrelevant: φi, between pools that share only their preference on the other axis.
            Together they must satisfy |φr| + |φi| ≤ φs + (1 − φs)/n.
        pool_size: n.
        pool_variance: P.
    """

    same: float = 0.0
    relevant: float = 0.0
    irrelevant: float = 0.0
    _: KW_ONLY
    pool_size: int = 100
    pool_variance: float = 40_000.0

    #: The paper gives no starting weights for this task; these were fitted to its accuracies.
    initial_sd: ClassVar[float] = 0.0115
    inverse_temperature: ClassVar[float] = math.inf

    def __post_init__(self) -> None:
        _check_pools(self.pool_size, self.pool_variance)
        for name in ("same", "relevant", "irrelevant"):
            check_number(name, getattr(self, name))
        if self.same > 1:
            raise ValueError(f"No valid covariance: same <= 1 is false for same = {self.same:g}.")
        between = abs(self.relevant) + abs(self.irrelevant)
        limit = self.same + (1 - self.same) / self.pool_size
        if between > limit + _ROUNDING:
            raise ValueError(
                f"No valid covariance: the correlations must satisfy |relevant| + |irrelevant| <= "
                f"same + (1 - same)/pool_size, but {between:.6g} > {limit:.6g}. Raise the "
                f"correlation within a pool, or lower those between pools."
            )
        if self._modes[1] <= _ROUNDING * self.pool_size:
            raise ValueError(
                f"No valid covariance: no noise is left along the cued axis unless irrelevant - "
                f"relevant < same + (1 - same)/pool_size, but both sides are {limit:.6g}. Raise "
                f"the correlation within a pool."
            )

    @property
    def _modes(self) -> list[float]:
        """The correlation matrix's eigenvalues along 1, R, I and R·I.

        R and I are the pools' preferences on the relevant and the irrelevant axis.
        """
        n = self.pool_size
        base = 1 + (n - 1) * self.same
        total, gap = n * (self.relevant + self.irrelevant), n * (self.relevant - self.irrelevant)
        return [max(mode, 0.0) for mode in (base + total, base + gap, base - gap, base - total)]

    @property
    def neuron_variance(self) -> float:
        """v, the noise variance of one neuron."""
        return self.pool_variance / (self.pool_size * self._modes[1])

    @property
    def preferences(self) -> Tensor:
        """a and b of every neuron, `[2, neurons]`. These are also the optimal readout's weights."""
        pools = torch.tensor([[1.0, 1.0, -1.0, -1.0], [1.0, -1.0, 1.0, -1.0]])
        return pools.repeat_interleave(self.pool_size, dim=1)

    @property
    def optimal_accuracy(self) -> float:
        """Φ(4n / √(4P)), whatever the correlations."""
        return NormalDist().cdf(4 * self.pool_size / math.sqrt(4 * self.pool_variance))

    def sample(self, n_runs: int, *, seed: int | torch.Generator | None = None) -> Trial:
        """Return a `Trial`: a random stimulus and cue, and the response, in each of `n_runs`."""
        check_count("n_runs", n_runs)
        generator = make_generator(seed)
        stimulus = random_signs((n_runs, 2), generator)
        cue = torch.randint(2, (n_runs,), generator=generator)

        pools = self.preferences[:, :: self.pool_size]
        relevant, irrelevant = pools[cue], pools[1 - cue]
        sd = (torch.tensor(self._modes) * self.neuron_variance / (4 * self.pool_size)).sqrt()
        z = sd[:, None, None] * torch.randn(4, n_runs, 1, generator=generator)
        shared = z[0] + z[1] * relevant + z[2] * irrelevant + z[3] * relevant * irrelevant

        private_variance = self.neuron_variance * (1 - self.same)
        activity = _scatter(stimulus @ pools + shared, self.pool_size, private_variance, generator)
        return Trial(activity, stimulus, cue)


def _scatter(
    pool_means: Tensor, pool_size: int, variance: float, generator: torch.Generator
) -> Tensor:
    """Draw rates `[learners, neurons]` whose pools have exactly the means `[learners, pools]`."""
    rates = torch.empty(*pool_means.shape, pool_size)
    rates.normal_(std=math.sqrt(variance), generator=generator)
    rates += (pool_means - rates.mean(dim=2))[..., None]
    return rates.flatten(1)


def _check_pools(pool_size: int, pool_variance: float) -> None:
    check_count("pool_size", pool_size, minimum=2)
    check_positive("pool_variance", pool_variance)
