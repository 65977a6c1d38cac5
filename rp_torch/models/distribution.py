"""A model under logits, as a torch distribution."""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints, register_kl

from rp_torch import seeding
from rp_torch.backends import select
from rp_torch.checks import MOST_ENUMERATED, check_count, check_memory
from rp_torch.contract import Energy, evaluating, like
from rp_torch.contract.matching import HasUnits, Patterns, check_logits, patterns_for
from rp_torch.contract.structure import is_traced
from rp_torch.nn.arrays import is_binary, widened
from rp_torch.normalization.exact import all_patterns
from rp_torch.normalization.partition import Annealed, ClosedForm, Enumerated, Partition
from rp_torch.sampling import Gibbs
from rp_torch.sampling.search import most_probable

_CLAMPED = 1e4  # stands for an infinite logit in sums


class LogNormalizer(NamedTuple):
    """log Z in nats, `[...]`, with a gradient; and its standard error, 0 where it is exact."""

    value: Tensor
    stderr: Tensor


class PatternDistribution(Distribution):
    """p(x) ∝ exp(logits · x − energy(x)). `model.given(logits)` makes it.

    It follows the model: each call is true of the parameters as they are then.
    `torch.distributions.kl_divergence` takes two of them, and is computed as `entropy` is.

    Attributes:
        units: the model whose `unit_ids` say in which order a raster's neurons are taken.
    """

    arg_constraints: ClassVar = {"logits": constraints.real_vector}
    support = constraints.independent(constraints.boolean, 1)
    has_rsample = True

    def __init__(
        self,
        model: Energy,
        logits: Tensor | None = None,
        *,
        n_chains: int | None = None,
        seed: int | None = None,
    ) -> None:
        n = model.n_neurons
        self.model = model
        self.units: HasUnits = model
        self.logits = like(model).new_zeros(n) if logits is None else check_logits(model, logits)
        self._given = self.logits  # as `expand` leaves it, so that no row is summed twice
        self._rng = None if seed is None else seeding.generator(seeding.resolve(seed))
        self._annealed = Annealed(
            model, None if n_chains is None else check_count("n_chains", n_chains, 2), seed
        )
        self.has_enumerate_support = n <= MOST_ENUMERATED
        super().__init__(self.logits.shape[:-1], torch.Size([n]), validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        """Returns the same distribution with a larger batch shape."""
        new = copy.copy(self)
        new.logits = self.logits.expand(*batch_shape, -1)
        Distribution.__init__(new, new.logits.shape[:-1], self.event_shape, validate_args=False)
        return new

    @property
    def log_normalizer(self) -> LogNormalizer:
        """log Σ_x exp(logits · x − energy(x)) and its error, each of the batch shape."""
        value, stderr = (self._shaped(part) for part in self._partition().log_z(self._rows()))
        return LogNormalizer(
            torch.where(self.logits.isposinf().any(-1), math.inf, self._narrowed(value)),
            self._narrowed(stderr),
        )

    def log_prob(self, value: Patterns) -> Tensor:
        """Returns log p in nats: `[..., neurons]` → `[...]`, broadcast with the batch shape."""
        ordered = value if isinstance(value, Tensor) else patterns_for(self.units, value)
        x = self.model.as_input(ordered)
        try:
            torch.broadcast_shapes(x.shape[:-1], self.batch_shape)
        except RuntimeError:
            raise ValueError(
                f"Expected patterns that broadcast with the logits' shape "
                f"{tuple(self.logits.shape)}, got shape {tuple(x.shape)}."
            ) from None
        if x.numel() > 2**16 and not is_traced() and not x.requires_grad and is_binary(x):
            flat = x.reshape(-1, x.shape[-1])
            energy = select(self.model).differentiable_energies(flat).view(x.shape[:-1])
        else:
            with evaluating(self.model):
                energy = self.model(x)
        rows = self._rows()
        drive = (self._shaped(rows) * x).sum(-1)
        log_prob = self._narrowed(drive - energy - self._shaped(self._partition().log_z(rows)[0]))
        forbidden = self.logits.isinf() & ((self.logits > 0) != (x > 0))
        return torch.where(forbidden.any(-1), -math.inf, log_prob)

    @property
    def mean(self) -> Tensor:
        """Each neuron's probability of firing, `[..., neurons]`."""
        return self._narrowed(self._shaped(self._partition().mean(self._rows())))

    @property
    def variance(self) -> Tensor:
        """The variance of each neuron, `[..., neurons]`."""
        mean = self.mean
        return mean * (1 - mean)

    @property
    @torch.no_grad()
    def mode(self) -> Tensor:
        """The most probable pattern, `[..., neurons]`, as floats like the logits.

        It is exact up to 20 neurons. Beyond, it is the best that simulated annealing finds: no
        single flip improves it, but a better pattern may exist.
        """
        rows = self._rows()
        if self.has_enumerate_support:
            patterns = Enumerated(self.model).mode(rows)
        else:
            rng = seeding.generator(self._annealed.seed or 0)
            patterns = most_probable(self.model, rows.numpy(force=True), rng)
        return self._shaped(self._narrowed(patterns).to(rows.device))

    def entropy(self) -> Tensor:
        """Returns the entropy in nats, of the batch shape, with a gradient.

        It is exact up to 20 neurons. Beyond, it is estimated from the annealed chains of log Z, and
        its error falls as one over the square root of `n_chains`.
        """
        return self._narrowed(self._mean_surprise(*self._moments(self.model)))

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Returns `sample(sample_shape)` with the gradient of `mean`.

        This straight-through estimator is biased unless the loss is linear in the pattern.
        """
        mean = self.mean
        return self.sample(sample_shape) + (mean - mean.detach())

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Returns independent patterns `[*sample_shape, ..., neurons]`, as floats like the logits.

        Beyond 20 neurons each comes from a Gibbs chain of its own, unless the model is a mixture.
        """
        shape = self._extended_shape(torch.Size(sample_shape))
        check_memory(16 * shape.numel(), f"A sample of shape {tuple(shape)}", "Draw fewer.")
        if not shape.numel():
            return self.logits.new_zeros(shape)
        rng, rows, partition = self._rng or seeding.generator(None), self._rows(), self._partition()
        which = (
            torch.arange(len(rows), device="cpu")
            .view(self._given.shape[:-1])
            .expand(shape[:-1])
            .flatten()
        )
        if isinstance(partition, Enumerated):
            patterns = partition.draw(rows, which, rng)
        else:
            logits = rows.float().numpy(force=True)[which.numpy()]
            drawn = select(self.model).draw(len(which), rng, logits)
            patterns = self._run_chains(logits, rng) if drawn is None else drawn
        return patterns.to(self.logits.dtype).to(self.logits.device).view(shape)

    def enumerate_support(self, expand: bool = True) -> Tensor:
        """Returns all 2ⁿ patterns, `[2ⁿ, ..., neurons]`, for up to 20 neurons."""
        if not self.has_enumerate_support:
            raise NotImplementedError(
                f"Beyond {MOST_ENUMERATED} neurons the patterns are too many."
            )
        patterns = torch.cat(list(all_patterns(self.model.n_neurons))).to(self.logits)
        patterns = patterns.view(len(patterns), *[1] * len(self.batch_shape), -1)
        return patterns.expand(-1, *self.logits.shape) if expand else patterns

    def _moments(self, model: Energy) -> Iterator[Tensor]:
        """The mean pattern, and the mean energy of `model`, under this distribution."""
        summed = Enumerated(self.model) if self.has_enumerate_support else self._annealed
        return map(self._shaped, summed.moments(self._rows(), model))

    def _mean_surprise(self, mean: Tensor, energy: Tensor) -> Tensor:
        """The mean of −log p over patterns with this mean and this mean energy."""
        rows = self._rows()
        log_z = self._shaped(self._partition().log_z(rows)[0])
        return log_z + energy - (self._shaped(rows) * mean).sum(-1)

    def _run_chains(self, logits: np.ndarray, rng: np.random.Generator) -> Tensor:
        parts = np.array_split(logits, math.ceil(len(logits) / 2**14))
        seeds = rng.integers(2**62, size=len(parts)).tolist()
        return torch.cat(
            [
                Gibbs(self.model, len(part), logits=torch.from_numpy(part), seed=seed).draw(
                    len(part)
                )
                for part, seed in zip(parts, seeds, strict=True)
            ]
        )

    def _partition(self) -> Partition:
        n = self.model.n_neurons
        if n > 12 and not is_traced() and (closed := ClosedForm.of(self.model, self._rows())):
            return closed
        return Enumerated(self.model) if n <= MOST_ENUMERATED else self._annealed

    def _rows(self) -> Tensor:
        rows = widened(self._given.reshape(-1, self.model.n_neurons))
        return rows.nan_to_num(math.nan, _CLAMPED, -_CLAMPED)

    def _shaped(self, values: Tensor) -> Tensor:
        """`[rows, ...]` → `[*batch shape, ...]`."""
        rest = values.shape[1:]
        return values.reshape(self._given.shape[:-1] + rest).expand(self.batch_shape + rest)

    def _narrowed(self, values: Tensor) -> Tensor:
        return values.to(self.logits.dtype)

    def _kl_divergence(self, other: "PatternDistribution") -> Tensor:
        names = self.units.unit_ids, other.units.unit_ids
        if self.event_shape != other.event_shape or (all(names) and names[0] != names[1]):
            raise ValueError(
                "Expected two distributions over the same neurons in the same order. Build both "
                "models from rasters with the same units."
            )
        own = tuple(self._moments(self.model))
        theirs = own if other.model is self.model else self._moments(other.model)
        divergence = other._mean_surprise(*theirs) - self._mean_surprise(*own)  # noqa: SLF001 (of this class)
        # A clamp forbids patterns, and so does an infinite energy, which the sums hold as 1e30.
        forbids = (other.logits.isinf() & (other.logits != self.logits)).any(-1)
        return self._narrowed(torch.where(forbids | (divergence > 1e15), math.inf, divergence))


register_kl(PatternDistribution, PatternDistribution)(PatternDistribution._kl_divergence)  # noqa: SLF001
