"""Expectation-maximization for a mixture of independent populations, made to generalize.

Three things set it apart from the textbook's version:

- A fold's patterns are shared among components estimated from the *other* folds, so a component
  cannot live on one episode of the recording.
- The shares are tempered, ∝ p(component, pattern)^(1 / temperature), since neurons are not truly
  independent within a component and their evidence would be counted several times.
- A component's rates are shrunk towards the neurons' mean rates, scaled to its overall activity.
"""

from typing import NamedTuple

import numpy as np

from rp_torch.kernels.mixture import Spikes, expected_counts, make_table

_POOLING = (0.0, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7)
_FEW_COMPONENTS, _STARTS = 12, 8


class Training(NamedTuple):
    """Training patterns as folds, and each neuron's mean rate `float32 [neurons, 1]`."""

    spikes: list[Spikes]
    baseline: np.ndarray

    @classmethod
    def of(cls, spikes: list[Spikes], n_neurons: int) -> "Training":
        """The rates are pooled with the population's as far as helps to predict a left-out fold."""
        on = np.array([np.bincount(fold.neurons, minlength=n_neurons) for fold in spikes])
        sizes = np.array([[len(fold.starts) - 1] for fold in spikes])

        def pooled(on: np.ndarray, size: np.ndarray, weight: float) -> np.ndarray:
            rates = (on + 0.5) / (size + 1)
            return (1 - weight) * rates + weight * rates.mean(-1, keepdims=True)

        def score(weight: float) -> float:
            rates = pooled(on.sum(0) - on, sizes.sum() - sizes, weight)
            return (on * np.log(rates) + (sizes - on) * np.log1p(-rates)).sum()

        rates = pooled(on.sum(0), sizes.sum(), max(_POOLING, key=score))
        return cls(spikes, np.minimum(rates, 1 - 1e-6).astype(np.float32)[:, None])


class Member:
    """One mixture in training, held as each fold's expected counts `[neurons + 1, components]`."""

    counts: list[np.ndarray]

    def __init__(self, folds: Training, n_components: int, rng: np.random.Generator) -> None:
        self.folds, self.n_components = folds, n_components
        if n_components > _FEW_COMPONENTS:
            self._start(rng)
            return
        # With few components, two that begin in one cluster leave another without any.
        starts = []
        for _ in range(_STARTS):
            self._start(rng)
            scores = [self.epoch(shrinkage=1.0, temperature=1.0) for _ in range(3)]
            starts.append((scores[-1], self.counts))
        self.counts = max(starts, key=lambda start: start[0])[1]

    def epoch(self, shrinkage: float, temperature: float) -> float:
        """Share out each fold anew. Returns the sum of their tempered log-likelihoods."""
        total, score = np.sum(self.counts, 0), 0.0
        for index, spikes in enumerate(self.folds.spikes):
            others = np.maximum(total - self.counts[index], 0)
            log_odds, silent, log_gate = self._estimate(others, shrinkage)
            table = make_table(log_odds / temperature, (silent + log_gate) / temperature)
            counts, log_sums = expected_counts(spikes, table)
            self.counts[index] = counts[:, : self.n_components]
            total, score = others + self.counts[index], score + log_sums.sum()
        return score

    def estimate(self, shrinkage: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Log odds `[neurons, components]`, log p(silence | component) and log p(component)."""
        return self._estimate(sum(self.counts[1:], self.counts[0]), shrinkage)

    def _estimate(
        self, counts: np.ndarray, shrinkage: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """rate = (spikes + shrinkage · prior) / (patterns + shrinkage)."""
        spikes, patterns, baseline = counts[:-1], counts[-1], self.folds.baseline
        gain = (spikes.sum(0) + 1) / (patterns * baseline.sum() + 1)
        odds = baseline / (1 - baseline) * gain
        prior_silences = shrinkage / (1 + odds)
        log_on = np.log(spikes + prior_silences * odds)
        log_off = np.log(np.maximum(patterns - spikes, 0) + prior_silences)
        silent = (log_off - np.log(patterns + shrinkage)).sum(0)
        log_gate = np.log((patterns + 0.1) / (patterns + 0.1).sum())
        return log_on - log_off, silent, log_gate

    def _start(self, rng: np.random.Generator) -> None:
        """Lean each component towards one pattern, and share the patterns among those."""
        spikes = self.folds.spikes
        rates = np.tile(0.7 * self.folds.baseline, self.n_components)
        sizes = np.array([len(fold.starts) - 1 for fold in spikes])
        chosen = rng.choice(len(spikes), self.n_components, p=sizes / sizes.sum())
        for component, index in enumerate(chosen):
            starts, neurons = spikes[index]
            pattern = rng.integers(len(starts) - 1)
            rates[neurons[starts[pattern] : starts[pattern + 1]], component] += 0.3
        rates = np.minimum(rates, 0.999)
        table = make_table(np.log(rates / (1 - rates)), np.log1p(-rates).sum(0))
        self.counts = [expected_counts(fold, table)[0][:, : self.n_components] for fold in spikes]
