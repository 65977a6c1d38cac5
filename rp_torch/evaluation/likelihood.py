"""The likelihood of data under a model, and the difference between two models."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import torch

from rp_torch import contract, seeding
from rp_torch.checks import check_count
from rp_torch.contract.matching import Patterns
from rp_torch.contract.structure import Fingerprint
from rp_torch.data import Raster
from rp_torch.evaluation import statistics
from rp_torch.evaluation.errors import blocks_of, mean_of
from rp_torch.evaluation.match import Match
from rp_torch.evaluation.samples import Sample, sample_of
from rp_torch.models import Estimate, Model
from rp_torch.models.binwise import Binwise
from rp_torch.models.parts import energy_alone, observation_of, parts_of

LN2 = math.log(2)


@dataclass(frozen=True)
class Evaluation:
    """How well a model describes data. `rp.evaluate` makes it.

    The methods set a statistic of the data beside the model's. The first of them to be called
    enumerates or samples the model, and the others share that work. A `Conditional` is sampled
    once in each bin, given that bin's recorded past and covariates. For a model of counts, the
    likelihood is that of the counts, and the statistics concern which neurons are active.

    Attributes:
        bits_per_pattern: the mean log₂ p of the patterns. Higher is better.
        stderr: its standard error, from the data and from log Z.
        log_probs: log p of each pattern in nats, `float64 [patterns]`.
    """

    bits_per_pattern: float
    stderr: float
    log_probs: np.ndarray = field(repr=False, compare=False)
    _sides: "Sides" = field(repr=False, compare=False)
    _normalizer_error: float = field(default=0.0, repr=False, compare=False)

    @property
    def model(self) -> Model:
        """The model that was scored."""
        return self._sides.model

    @property
    def raster(self) -> Raster:
        """The data, with the model's units in the model's order."""
        return self._sides.raster

    @property
    def bits_per_spike(self) -> float:
        """The gain over neurons that fire at their mean rates in this data, for each spike.

        For a model of patterns an active bin is one spike. It is NaN if there is no spike.
        """
        observation, n_bins = observation_of(self.model), len(self.raster)
        observed = observation.of(self.raster).numpy()
        spikes = observed.sum(0, dtype=np.int64)
        if not spikes.any():
            return math.nan
        logits = torch.from_numpy(observation.constant_logits(spikes, n_bins, prior=1e-9))
        silence = observation.log_prob(logits, torch.zeros_like(logits)).sum()
        factorials = torch.from_numpy(observed[observed > 1] + 1.0).lgamma().sum()
        constant = float(logits.numpy() @ spikes) + float(n_bins * silence - factorials)
        return float((self.log_probs.sum() - constant) / spikes.sum() / LN2)

    def rates(self) -> Match:
        """Returns each neuron's probability of firing in a bin. The items are the unit ids."""
        return self._sides.once("rates", statistics.rates, names_units=True)

    def synchrony(self) -> Match:
        """Returns P(K), the probability that K neurons fire. The items are K = 0, …, neurons."""
        return self._sides.once("synchrony", statistics.synchrony)

    def correlations(self, order: int = 2, *, n_groups: int = 1500) -> Match:
        """Returns ⟨Π (x_i − ⟨x_i⟩)⟩ over groups of `order` neurons, 2 to 4: for 2, the covariance.

        The items are the groups' unit ids, `[groups, order]`: all, or `n_groups` chosen at random.
        """
        n = self.raster.n_neurons
        if check_count("order", order, minimum=2) > min(n, 4):
            raise ValueError(f"Expected order 2, 3 or 4, and at most the {n} neurons; got {order}.")
        rng = np.random.default_rng([self._sides.seed, order])
        groups = statistics.choose_groups(n, order, check_count("n_groups", n_groups), rng)
        measure = partial(statistics.correlations, groups=groups)
        return self._sides.once((order, n_groups), measure, names_units=True)

    def pattern_frequencies(self) -> Match:
        """Returns the frequency of each pattern that is seen or expected at least five times.

        The items are the patterns, `uint8 [patterns, neurons]`, the commonest first and 3,000 at
        most. In a large population there may be none. `funnel` gives the range of chance.
        """
        count = partial(statistics.pattern_frequencies, model=energy_alone(self.model))
        return self._sides.once("patterns", count)


class Sides:
    """The data and the model as samples, made when they are first needed."""

    def __init__(
        self, model: Model, raster: Raster, n_samples: int | None, seed: int | None
    ) -> None:
        self.model, self.raster, self.n_samples = model, raster, n_samples
        self.seed = int(seeding.generator(seed).integers(2**62))
        energy, drives = parts_of(model)
        self._snapshot = None if energy is None else contract.Snapshot(energy)
        self._checksums = [Fingerprint.of(drive).checksum for drive in drives]
        self._matches: dict[Hashable, Match] = {}

    def once(
        self, key: Hashable, statistic: Callable[[Sample, Sample], Match], names_units: bool = False
    ) -> Match:
        """The statistic, computed once. With `names_units`, its items go from columns to ids."""
        if key not in self._matches:
            self.unchanged()
            match, ids = statistic(self.data, self.drawn), self.raster.unit_ids
            if names_units:
                is_mixed = len(set(map(type, ids))) > 1
                match = replace(
                    match, items=np.array(ids, object if is_mixed else None)[match.items]
                )
            self._matches[key] = match
        return self._matches[key]

    def unchanged(self) -> Model:
        energy, drives = parts_of(self.model)
        same_drives = self._checksums == [Fingerprint.of(drive).checksum for drive in drives]
        if not same_drives or (self._snapshot and not (energy and self._snapshot.matches(energy))):
            raise RuntimeError("The model changed since it was evaluated. Call rp.evaluate again.")
        return self.model

    @cached_property
    def data(self) -> Sample:
        return Sample(self.raster.patterns, blocks_of(self.raster))

    @cached_property
    def drawn(self) -> Sample:
        energy, drives = parts_of(self.unchanged())
        if energy is not None and not drives:  # one distribution serves every bin
            return sample_of(energy, self.n_samples, self.seed)
        return Sample(Binwise(self.model, self.raster).draw(self.seed), self.data.blocks)


def evaluate(
    model: Model, data: Patterns, *, n_samples: int | None = None, seed: int | None = None
) -> Evaluation:
    """Returns the `Evaluation` of a normalized model on data `[patterns, neurons]` in time order.

    The error allows for correlation between neighbouring bins and within trials. Nothing is
    sampled here: `n_samples` and `seed` concern the methods of the result. By default those are
    exact up to 20 neurons, and rest on 10,000 to 100,000 draws beyond.

    A `Conditional` needs no normalizing. Where each bin's log Z is annealed, `seed` fixes that too,
    and the error includes it. Its score answers another question than one without the context.

    Example:
        >>> model, raster = rp.Independent(12), rp.data.synthetic(12, 1000)
        >>> log_z = rp.normalize(model)  # untrained, so each neuron costs a bit
        >>> round(rp.evaluate(model, raster).bits_per_pattern, 3)
        -12.0
    """
    bins = Binwise(model, data)
    if n_samples is not None:
        check_count("n_samples", n_samples)
    log_probs, error = bins.scores(seed=seed or 0)
    bits = _mean_bits(log_probs, bins.raster, error)
    return Evaluation(*bits, log_probs, Sides(model, bins.raster, n_samples, seed), error)


def compare(model_a: Model, model_b: Model, data: Patterns) -> Estimate:
    """Returns by how many bits per pattern `model_a` describes the data better than `model_b`.

    The difference is taken pattern by pattern, so the noise that both scores share cancels. The
    error is usually far below that of either score. It includes those of both normalizers.
    """
    _check_comparable(model_a, model_b)
    first, second = Binwise(model_a, data), Binwise(model_b, data)
    if set(first.raster.unit_ids) != set(second.raster.unit_ids):
        raise ValueError("Expected two models of the same units. Their likelihoods are of others.")
    (a, error_a), (b, error_b) = first.scores(seed=0), second.scores(seed=1)
    return _mean_bits(a - b, first.raster, math.hypot(error_a, error_b))


def difference(a: Evaluation, b: Evaluation) -> Estimate:
    """`compare`, for two models that have been evaluated on the same patterns."""
    _check_comparable(a.model, b.model)
    error = math.hypot(a._normalizer_error, b._normalizer_error)  # noqa: SLF001 (as in sides_of)
    return _mean_bits(a.log_probs - b.log_probs, a.raster, error)


def sides_of(evaluation: Evaluation) -> Sides:
    """The samples behind an evaluation, for further statistics."""
    return evaluation._sides  # noqa: SLF001 (of the class above)


def _check_comparable(a: Model, b: Model) -> None:
    if observation_of(a) is not observation_of(b):
        raise ValueError(
            "One model describes spike counts and the other 0/1 patterns, so their likelihoods are "
            "of different data. Fit both with counts=True, or both without."
        )


def _mean_bits(nats: np.ndarray, raster: Raster, normalizer_error: float) -> Estimate:
    mean = mean_of(nats, blocks_of(raster))
    return Estimate(float(mean.value) / LN2, math.hypot(mean.stderr, normalizer_error) / LN2)
