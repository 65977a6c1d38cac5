"""How a bin is observed: as a 0/1 pattern x, or as spike counts n of which the energy sees n > 0.

    p(n | c) ∝ Π_i Poisson(n_i; μ_i) · exp(−energy(n > 0)),    μ = exp(logits(c))

The sum over the counts of the active neurons leaves a model of patterns with the log odds
b = log(exp μ − 1). So p(n | c) = p(x | b) · Π_i p(n_i | x_i), where the count of an active neuron
is a Poisson without its zero. Chains and normalizers deal with p(x | b) alone.
"""

import copy
from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, constraints

from rp_torch import contract, seeding
from rp_torch.contract.matching import Patterns
from rp_torch.data import Raster
from rp_torch.data.patterns import is_frame
from rp_torch.models.distribution import PatternDistribution

HIGHEST_RATE = 1e6  # spikes in a bin; draws stop here, so that a runaway stays finite
_RARE = -20.0  # a log rate below which log(1 − exp(−μ)) is the log rate itself


class Observation:
    """A bin is its 0/1 pattern, and the logits are log odds.

    Every method works element by element, on `[..., neurons]`, and keeps gradients.
    """

    counts = False

    def of(self, raster: Raster) -> Tensor:
        """What the model describes of a raster."""
        return raster.patterns

    def log_odds(self, logits: Tensor) -> Tensor:
        """The logits of the pattern of active neurons, under which the energy's chains run."""
        return logits

    def log_prob(self, logits: Tensor, observed: Tensor) -> Tensor:
        """log p of each neuron's value, if there is no energy."""
        return nn.functional.logsigmoid(torch.where(observed > 0, logits, -logits))

    def log_prob_given_pattern(self, logits: Tensor, observed: Tensor) -> Tensor:
        """log p of each neuron's value once it is known to be active or silent, for any energy."""
        return torch.zeros_like(logits)

    def mean(self, logits: Tensor, active: Tensor | None = None) -> Tensor:
        """The expected value with no energy, or with these probabilities of being `active`."""
        return logits.sigmoid() if active is None else active.to(logits)

    def constant_logits(
        self, spikes: np.ndarray, n_bins: np.ndarray | int, prior: float = 0.5
    ) -> np.ndarray:
        """The logits that give so many spikes in so many bins. `prior` spikes keep them finite."""
        return np.log((spikes + prior) / (n_bins - spikes + prior))

    def draw(self, logits: Tensor, patterns: Tensor, rng: np.random.Generator) -> Tensor:
        """Values for the neurons that `patterns` has active."""
        return patterns


class Counts(Observation):
    """A bin is its spike counts, and the logits are the logarithms of rates for one bin."""

    counts = True

    def of(self, raster: Raster) -> Tensor:
        return raster.counts

    def log_odds(self, logits: Tensor) -> Tensor:
        return logits.exp() + _log_active(logits)

    def log_prob(self, logits: Tensor, observed: Tensor) -> Tensor:
        n = observed.to(logits)
        return n * logits - logits.exp() - torch.lgamma(n + 1)

    def log_prob_given_pattern(self, logits: Tensor, observed: Tensor) -> Tensor:
        return torch.where(observed > 0, self.log_prob(logits, observed) - _log_active(logits), 0)

    def mean(self, logits: Tensor, active: Tensor | None = None) -> Tensor:
        if active is None:
            return logits.exp()
        return active.to(logits) * (logits - _log_active(logits)).exp()

    def constant_logits(
        self, spikes: np.ndarray, n_bins: np.ndarray | int, prior: float = 0.5
    ) -> np.ndarray:
        return np.log((spikes + prior) / (n_bins + 2 * prior))

    def draw(self, logits: Tensor, patterns: Tensor, rng: np.random.Generator) -> Tensor:
        # The first spike comes at a time drawn within the bin, and the rest are Poisson after it.
        active = patterns.numpy(force=True) > 0
        rates = logits.double().exp().clamp(max=HIGHEST_RATE).numpy(force=True)
        rates = np.broadcast_to(rates, active.shape)[active]
        remaining = rates + np.log1p(rng.random(len(rates)) * np.expm1(-rates))
        counts = np.zeros(active.shape, np.int32)
        counts[active] = 1 + rng.poisson(remaining.clip(min=0))
        return torch.from_numpy(counts)


PATTERNS, COUNTS = Observation(), Counts()


def _log_active(logits: Tensor) -> Tensor:
    """log(1 − exp(−μ)), the log probability that a Poisson count is above zero."""
    usual = (-torch.expm1(-logits.clamp(min=_RARE).exp())).log()
    return torch.where(logits < _RARE, logits, usual)


class CountDistribution(Distribution):
    """Spike counts under log rates and an energy. `given` of a model of counts makes it.

    Attributes:
        logits: the log rates, `[..., neurons]`.
        patterns: the `PatternDistribution` of which neurons are active.
    """

    arg_constraints: ClassVar = {"logits": constraints.real_vector}
    support = constraints.independent(constraints.nonnegative_integer, 1)

    def __init__(self, patterns: PatternDistribution, logits: Tensor, seed: int | None) -> None:
        self.patterns, self.logits = patterns, logits
        self._rng = None if seed is None else np.random.default_rng([seeding.resolve(seed), 1])
        super().__init__(patterns.batch_shape, patterns.event_shape, validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> Self:
        """Returns the same distribution with a larger batch shape."""
        new = copy.copy(self)
        new.patterns = self.patterns.expand(batch_shape)
        new.logits = self.logits.expand(*batch_shape, -1)
        Distribution.__init__(new, new.logits.shape[:-1], self.event_shape, validate_args=False)
        return new

    def log_prob(self, value: Patterns) -> Tensor:
        """Returns log p of counts in nats: `[..., neurons]` → `[...]`."""
        if isinstance(value, Raster) or is_frame(value):
            value = contract.matched(self.patterns.units, value).counts
        counts = torch.as_tensor(value).to(self.logits)
        if not self.support.check(counts).all():
            raise ValueError("Expected spike counts, which are whole numbers from 0 up.")
        of_pattern = self.patterns.log_prob((counts > 0).to(counts))
        return of_pattern + COUNTS.log_prob_given_pattern(self.logits, counts).sum(-1)

    @property
    def mean(self) -> Tensor:
        """Each neuron's expected count, `[..., neurons]`."""
        return COUNTS.mean(self.logits, self.patterns.mean)

    @property
    def variance(self) -> Tensor:
        """The variance of each neuron's count, `[..., neurons]`."""
        mean = self.mean
        return mean * (1 + self.logits.exp() - mean)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Returns counts `[*sample_shape, ..., neurons]`, as floats like the logits."""
        patterns, rng = self.patterns.sample(sample_shape), self._rng or seeding.generator(None)
        return COUNTS.draw(self.logits, patterns, rng).to(patterns)
