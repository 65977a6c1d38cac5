"""The Bernoulli or Poisson likelihood of the drives' linear terms, for a group of neurons."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from rp_torch.kernels.drives import bernoulli_terms
from rp_torch.kernels.runtime import in_parallel
from rp_torch.models.drives.base import Context
from rp_torch.models.drives.terms import Term
from rp_torch.optim.ranks import Ranks

_CHUNK = 2**16  # logits at a time, which stay in the cache
_PARTS = 4  # sums are grouped in this many, so their rounding does not depend on the threads


class Sums(NamedTuple):
    """Sums over bins. The last axis runs over the neurons, and row 0 is the intercept's."""

    loss: np.ndarray  # −log p in nats, [neurons]
    gradient: np.ndarray  # [weights, neurons]
    variances: np.ndarray  # the features weighted by the variance, [weights, neurons]
    products: list[np.ndarray]  # each term's own further sums


class Objective:
    """Σ −log p over some bins, as a function of `weights [1 + Σ sizes, neurons]`.

    With no energy each neuron is a problem of its own, so any group can be fitted apart.
    """

    def __init__(
        self,
        context: Context,
        terms: Sequence[Term],
        neurons: np.ndarray,
        mask: np.ndarray,
        ranks: Ranks,
    ) -> None:
        self.terms, self.neurons, self.ranks = terms, neurons, ranks
        self.observed, self.n_bins = context.observed, int(mask.sum())
        self.likelihood = _bernoulli if context.counts is None else _poisson
        self.blocks = blocks_of(terms)
        self.size = 1 + sum(term.size for term in terms)
        length = max(256, min(_CHUNK // len(neurons), 4096))
        stretches = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
        chunks = [
            slice(start, min(start + length, stop))
            for first, stop in stretches.tolist()
            for start in range(first, stop, length)
        ]
        self.chunks = chunks[ranks.share(len(chunks))]

    def __call__(self, weights: np.ndarray, order: int) -> Sums:
        """The loss; from `order` 1 its gradient too, and from 2 the sums for its curvature."""
        encoded = [t.encode(weights[b]) for t, b in zip(self.terms, self.blocks, strict=True)]

        def work(parts: slice) -> list[list[np.ndarray]]:
            chunks = [self.chunks[part::_PARTS] for part in range(_PARTS)[parts]]
            return [self._sum(weights[0], encoded, order, part) for part in chunks]

        parts = [part for share in in_parallel(work, _PARTS) for part in share]
        loss, gradient, variances, *products = (
            self.ranks.sum(total) if (total := sum(arrays[1:], arrays[0])).size else total
            for arrays in zip(*parts, strict=True)
        )
        return Sums(loss, gradient, variances, products)

    def _sum(
        self, bias: np.ndarray, encoded: list[np.ndarray], order: int, chunks: list[slice]
    ) -> list[np.ndarray]:
        neurons, width = self.neurons, len(self.neurons)
        loss, totals = np.zeros(width), np.zeros((2, width))
        sums = [[np.zeros_like(array) for array in encoded] for _ in range(order)]
        nothing = np.zeros((0, width), np.float32)
        products = [term.products(nothing, slice(0, 0), neurons) for term in self.terms]
        for rows in chunks:
            x = self.observed[rows]
            x = x if width == x.shape[1] else x.take(neurons, axis=1)
            logits = np.repeat(bias[None], len(x), axis=0)
            for term, array in zip(self.terms, encoded, strict=True):
                term.add(array, rows, neurons, logits)
            losses, errors, variances = self.likelihood(x, logits)
            ones = np.ones(len(x), np.float32)
            loss += ones @ losses
            totals += [ones @ errors, ones @ variances]
            for values, arrays in zip((errors, variances), sums, strict=False):
                for term, array in zip(self.terms, arrays, strict=True):
                    term.collect(values, rows, neurons, array)
            if order == 2:
                for term, array in zip(self.terms, products, strict=True):
                    array += term.products(variances, rows, neurons)
        moments = [nothing, nothing]
        for k, arrays in enumerate(sums):
            decoded = [term.decode(array) for term, array in zip(self.terms, arrays, strict=True)]
            moments[k] = np.concatenate([totals[k][None], *decoded], dtype=np.float32)
        return [loss, *moments, *products]


def _bernoulli(x: np.ndarray, logits: np.ndarray) -> tuple[np.ndarray, ...]:
    """−log p and its first two derivatives by the logits, which are overwritten."""
    odds = np.exp(-np.abs(logits).clip(max=30))
    logs = np.log(1 + odds)
    bernoulli_terms(x.ravel(), logits.ravel(), odds.ravel(), logs.ravel())
    return logs, logits, odds


def _poisson(counts: np.ndarray, logits: np.ndarray) -> tuple[np.ndarray, ...]:
    """The same for counts. The rates are bounded, so that a step too far has a finite loss."""
    n, rates = counts.astype(np.float32), np.exp(logits.clip(-30, 20, out=logits))
    log_factorials = gammaln(np.arange(int(counts.max()) + 1) + 1).astype(np.float32)
    return rates - n * logits + log_factorials.take(counts), rates - n, rates


def blocks_of(terms: Sequence[Term]) -> list[slice]:
    """Each term's rows among the weights."""
    return [slice(*ends) for ends in pairwise(accumulate((t.size for t in terms), initial=1))]
