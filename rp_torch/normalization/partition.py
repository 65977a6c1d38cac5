"""log Z as a differentiable function of the logits and the parameters.

    Z(logits) = Σ_x exp(logits · x − energy(x))

Logits are finite rows `[rows, neurons]`, and results have their dtype.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, cast

import numpy as np
import torch
from torch import Tensor

from rp_torch import seeding
from rp_torch.backends import select
from rp_torch.checks import MOST_ENUMERATED
from rp_torch.contract import Energy, Snapshot
from rp_torch.contract.structure import is_traced
from rp_torch.nn.arrays import full_precision
from rp_torch.normalization.ais import anneal_rows
from rp_torch.normalization.exact import all_patterns, patterns_of
from rp_torch.sampling.conditional import energy_log_odds


class Partition(Protocol):
    def log_z(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        """log Z and its standard error, each `[rows]`."""

    def mean(self, logits: Tensor) -> Tensor:
        """Each neuron's probability of firing, `[rows, neurons]`."""


class ClosedForm(NamedTuple):
    function: Callable[[Tensor], Tensor]

    @classmethod
    def of(cls, model: Energy, logits: Tensor) -> Self | None:
        backend = select(model)
        return cls(cast(Callable, backend.log_z)) if backend.has_closed_form(len(logits)) else None

    def log_z(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        value = self.function(logits)
        return value, torch.zeros_like(value)

    def mean(self, logits: Tensor) -> Tensor:
        wanted = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            rows = logits if wanted and logits.requires_grad else logits.detach().clone()
            total = self.function(rows.requires_grad_()).sum()
            return torch.autograd.grad(total, rows, create_graph=wanted)[0]


class Enumerated:
    """The sum over all patterns, as a table of the high half of the neurons by the low half.

    Logits act on each half separately, so a row costs one product with that table.
    """

    def __init__(self, model: Energy) -> None:
        self.model, self.n_low = model, model.n_neurons // 2

    def log_z(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        table = self._table(logits)
        top = table.detach().amax()
        weights, values = (table - top).exp().T, []
        for rows in logits.split(512):  # their terms stay in the cache
            low, high = self._scores(rows)
            tops = [half.detach().amax(1, keepdim=True) for half in (low, high)]
            with full_precision(rows):
                z = ((low - tops[0]).exp() @ weights * (high - tops[1]).exp()).sum(1)
            if is_traced() or z.is_meta or (z < _least(z)).any():
                values.append(self._high(rows, table).logsumexp(1))
            else:
                values.append(z.log() + (tops[0] + tops[1])[:, 0] + top)
        value = torch.cat(values)
        return value, torch.zeros_like(value)

    def mean(self, logits: Tensor) -> Tensor:
        table, means = self._table(logits), []
        with full_precision(logits):
            for rows in logits.split(4096):
                low, high = self._scores(rows)
                halves = low + _log_matmul(high, table), high + _log_matmul(low, table.T)
                means.append(torch.cat([h.softmax(1) @ _patterns(h) for h in halves], dim=1))
        return torch.cat(means)

    def moments(self, logits: Tensor, other: Energy) -> tuple[Tensor, Tensor]:
        """The mean pattern `[rows, neurons]`, and the mean energy of the model `other` `[rows]`."""
        table = self._table(logits)
        energies = -table if other is self.model else _energy_table(other, logits.dtype)
        floor = energies.detach().min() - 1  # sums of logarithms need positive terms
        weighted, means = table + (energies - floor).log(), []
        for rows in logits.split(4096):
            total, z = (self._high(rows, terms).logsumexp(1) for terms in (weighted, table))
            means.append((total - z).exp() + floor)
        return self.mean(logits), torch.cat(means)

    def mode(self, logits: Tensor) -> Tensor:
        """The most probable pattern under each row, `uint8 [rows, neurons]`."""
        table, codes = self._table(logits), []
        for rows in logits.split(max(2**22 // table.numel(), 1)):
            low, high = self._scores(rows)
            codes.append((high[:, :, None] + low[:, None] + table).flatten(1).argmax(1))
        return patterns_of(torch.cat(codes), self.model.n_neurons)

    def draw(self, logits: Tensor, which: Tensor, rng: np.random.Generator) -> Tensor:
        """An exact draw under each of the rows `which`, `uint8 [len(which), neurons]`."""

        def choose(log_weights: Tensor) -> Tensor:
            sums = log_weights.softmax(1).cumsum(1).cpu()
            chances = torch.from_numpy(rng.random((len(sums), 1))) * sums[:, -1:]
            return (sums <= chances).sum(1).clamp(max=sums.shape[1] - 1)

        table, codes = self._table(logits), []
        for some in which.split(4096):
            rows, back = some.unique(return_inverse=True)
            high = choose(self._high(logits[rows], table)[back])
            low = choose(self._scores(logits[rows])[0][back] + table[high])
            codes.append(high << self.n_low | low)
        return patterns_of(torch.cat(codes), self.model.n_neurons)

    def _table(self, logits: Tensor) -> Tensor:
        """−energy, `[high, low]`."""
        return -_energy_table(self.model, logits.dtype)

    def _scores(self, logits: Tensor) -> list[Tensor]:
        """logits · x for each pattern of the low half, and of the high half."""
        halves = logits[:, : self.n_low], logits[:, self.n_low :]
        codes = (torch.arange(2 ** half.shape[1], device=logits.device) for half in halves)
        with full_precision(logits):
            return [
                half @ patterns_of(code, half.shape[1]).to(half.dtype).T
                for half, code in zip(halves, codes, strict=True)
            ]

    def _high(self, logits: Tensor, table: Tensor) -> Tensor:
        """log(Z p) of each pattern of the high half."""
        low, high = self._scores(logits)
        return high + _log_matmul(low, table.T)


def _energy_table(model: Energy, dtype: torch.dtype) -> Tensor:
    patterns = torch.cat(list(all_patterns(model.n_neurons)))
    energies = select(model).differentiable_energies(patterns).to(dtype)
    return energies.clamp(max=1e30).view(-1, 2 ** (model.n_neurons // 2))


def _patterns(by_pattern: Tensor) -> Tensor:
    size = by_pattern.shape[1]
    codes = torch.arange(size, device=by_pattern.device)
    return patterns_of(codes, size.bit_length() - 1).to(by_pattern.dtype)


def _least(sums: Tensor) -> float:
    """The smallest sum that is trusted. Its square, in a second derivative, is still safe."""
    return torch.finfo(sums.dtype).tiny ** 0.4


def _log_matmul(a: Tensor, b: Tensor) -> Tensor:
    """log(exp(a) @ exp(b)). Rows in which the product underflows are summed term by term."""

    def by_terms(rows: Tensor) -> Tensor:
        chunks = rows.split(max(2**22 // b.numel(), 1))
        return torch.cat([(chunk[:, :, None] + b).logsumexp(1) for chunk in chunks])

    if is_traced() or a.is_meta:
        return by_terms(a)
    top_a, top_b = a.detach().amax(1, keepdim=True), b.detach().amax(0)
    with full_precision(a):
        product = (a - top_a).exp() @ (b - top_b).exp()
    least = _least(a)
    result = product.clamp(min=least).log() + top_a + top_b
    lost = (product < least).any(1).nonzero()[:, 0]
    return result.index_copy(0, lost, by_terms(a[lost])) if len(lost) else result


class _Particles(NamedTuple):
    patterns: np.ndarray  # [distinct rows, chains, neurons / 8], packed
    log_weights: np.ndarray  # [distinct rows, chains]
    first: np.ndarray  # [distinct rows]: where each is among the rows
    row: np.ndarray  # [rows]: which of the distinct rows each is


class Annealed:
    """Annealed importance sampling for each distinct row, run again only if something changed.

    The weighted chains also give the gradients: each weight is reweighted by a factor that is 1 in
    value, and has the gradient of the chain's exp(logits · x − energy).
    """

    def __init__(self, model: Energy, n_chains: int | None, seed: int | None) -> None:
        self.model, self.n_chains, self.seed = model, n_chains, seed
        self._kept: tuple[Snapshot, np.ndarray, bool, _Particles] | None = None

    def log_z(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        particles = self._particles(logits)
        log_weights = self._log_weights(particles, logits)
        size = log_weights.shape[1]
        stderr = log_weights.detach().softmax(1).std(1) * math.sqrt(size)
        # The log of a mean is biased low by half its variance.
        value = log_weights.logsumexp(1) - math.log(size) + stderr**2 / 2
        row = torch.from_numpy(particles.row)
        return value[row], stderr[row]

    def mean(self, logits: Tensor) -> Tensor:
        particles = self._particles(logits)
        shares = self._log_weights(particles, logits).softmax(1)
        means = [
            (shares[rows, :, None] * x.to(shares)).sum(1) for rows, x in self._pieces(particles)
        ]
        return torch.cat(means)[torch.from_numpy(particles.row)]

    def moments(self, logits: Tensor, other: Energy) -> tuple[Tensor, Tensor]:
        """The mean pattern `[rows, neurons]`, and the mean energy of the model `other` `[rows]`.

        Each spike is replaced by its probability given the other neurons, which has the same mean.
        The difference of the two is a control variate for the energy. Both estimates are therefore
        exact for independent neurons.
        """
        particles, means, energies = self._particles(logits), [], []
        shares = self._log_weights(particles, logits).softmax(1)[..., None]
        distinct, backend = logits[torch.from_numpy(particles.first)], select(other)
        for rows, patterns in self._pieces(particles):
            x, share = patterns.to(logits), shares[rows]
            odds = energy_log_odds(self.model, patterns).to(logits)
            chances = (distinct[rows, None] + odds).sigmoid()
            with torch.no_grad():
                theirs = odds if other is self.model else energy_log_odds(other, patterns)
                slopes = (share * theirs.to(logits)).sum(1, keepdim=True).nan_to_num(0, 0, 0)
            energy = backend.differentiable_energies(patterns.flatten(0, 1)).view(x.shape[:2])
            means.append((share * chances).sum(1))
            energies.append((share[..., 0] * (energy + (slopes * (x - chances)).sum(2))).sum(1))
        row = torch.from_numpy(particles.row)
        return torch.cat(means)[row], torch.cat(energies)[row]

    def _log_weights(self, particles: _Particles, logits: Tensor) -> Tensor:
        log_weights = torch.from_numpy(particles.log_weights).to(logits.dtype).to(logits.device)
        learns = any(parameter.requires_grad for parameter in self.model.parameters())
        if not torch.is_grad_enabled() or not (learns or logits.requires_grad):
            return log_weights
        backend, distinct, scores = (
            select(self.model),
            logits[torch.from_numpy(particles.first)],
            [],
        )
        for rows, x in self._pieces(particles):
            score = (x.to(logits.device) * distinct[rows, None]).sum(2)
            if learns:
                score = score - backend.differentiable_energies(x.flatten(0, 1)).view(score.shape)
            scores.append((score - score.detach()).nan_to_num())
        return log_weights + torch.cat(scores)

    def _pieces(self, particles: _Particles) -> list[tuple[slice, Tensor]]:
        n = self.model.n_neurons
        size = max(2**22 // (n * particles.patterns.shape[1]), 1)
        return [
            (rows, torch.from_numpy(np.unpackbits(particles.patterns[rows], axis=2, count=n)))
            for rows in (slice(at, at + size) for at in range(0, len(particles.first), size))
        ]

    def _particles(self, logits: Tensor) -> _Particles:
        if is_traced():
            raise RuntimeError(
                f"Beyond {MOST_ENUMERATED} neurons log Z is sampled, which torch.compile and "
                "torch.func cannot follow. Train with rp.losses.conditional, and score outside of "
                "them."
            )
        values, apart = logits.float().numpy(force=True), logits.requires_grad
        if self._kept is not None:
            snapshot, kept_values, kept_apart, particles = self._kept
            usable = kept_apart or not apart
            if usable and np.array_equal(values, kept_values) and snapshot.matches(self.model):
                return particles
        first = row = np.arange(len(values))
        if not apart:  # equal rows share their chains, unless each needs its own gradient
            keys = np.ascontiguousarray(values).view(f"V{values[0].nbytes}").ravel()
            _, first, row = np.unique(keys, return_index=True, return_inverse=True)
        n_chains = self.n_chains or min(max(2**14 // len(first), 32), 4096)
        chains = anneal_rows(self.model, values[first], n_chains, seeding.generator(self.seed))
        particles = _Particles(*chains, first, row)
        self._kept = Snapshot(self.model), values.copy(), apart, particles
        return particles
