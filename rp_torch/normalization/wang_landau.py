"""Wang–Landau sampling: a walk that spends equal time at every energy.

Such a walk connects the model's own patterns with uniformly random ones, whose number, 2ⁿ, is
known. Many walkers share one estimate of the density of states and refine it together. It is then
frozen, and the walkers' exact energies are reweighted, so that neither the bins nor what is left
of its error bias the result.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.integrate import cumulative_trapezoid
from scipy.special import expit, logsumexp, softmax

from rp_torch import seeding
from rp_torch.backends import select
from rp_torch.backends.lane_engines import ThresholdEngine
from rp_torch.checks import check_positive, warn
from rp_torch.contract import Energy, Estimate
from rp_torch.errors import NormalizerWarning
from rp_torch.normalization.ais import silent_chains

_KNOTS = 1024  # of the table that holds the bias
_BINS = 48  # of the histogram that corrects it
_STRIDE = 2  # sweeps between readings of the energy
_MOST_READINGS = 8192


class WangLandau(NamedTuple):
    """log Z and the entropy, both in nats."""

    log_z: Estimate
    entropy: Estimate


class _Walkers:
    """Chains under the weights exp(−bias(energy)), where the bias is to become log g(energy)."""

    def __init__(self, model: Energy, n_chains: int, rng: np.random.Generator) -> None:
        self.model, self.backend, self.rng = model, select(model), rng
        self.chains = silent_chains(model, n_chains, rng)
        # The slope of log g is the inverse temperature, so one quick cooling gives a first guess.
        betas, means, visited = np.linspace(0, 1, 33), [], []
        for beta in betas:
            self.chains.sweep(4, beta=beta)
            means.append(self.chains.energy().mean())
            visited.append(self.chains.patterns())
        low = min(*means, means[0] - 1)
        self.knots = np.linspace(low, means[0], _KNOTS)
        slopes = np.interp(self.knots, np.minimum.accumulate(means)[::-1], betas[::-1])
        self.bias = cumulative_trapezoid(slopes, self.knots, initial=0)
        size = len(visited[0])
        self.chains.place(
            torch.stack(visited)[rng.integers(len(betas), size=size), np.arange(size)]
        )

    def bias_at(self, energy: np.ndarray) -> np.ndarray:
        return np.interp(energy, self.knots, self.bias) + np.minimum(energy - self.knots[0], 0)

    def advance(self) -> np.ndarray:
        """Continue the walk, and return the walkers' energies."""
        if isinstance(engine := self.chains.engine, ThresholdEngine):
            engine.walk(self.knots, self.bias, _STRIDE)
            return self.chains.energy()
        x, energy = self.chains.patterns(), self.chains.energy()
        for neuron in list(range(self.model.n_neurons)) * _STRIDE:
            x[:, neuron] ^= 1
            proposed = self.backend.energies(x)
            flips = self.rng.random(len(x)) < expit(self.bias_at(energy) - self.bias_at(proposed))
            x[:, neuron] ^= torch.from_numpy(~flips)
            energy = np.where(flips, proposed, energy)
        self.chains.place(x)
        return energy

    def flatten(self) -> None:
        """Raise the bias where the walkers are, by less each time that the histogram is flat."""
        seen = np.concatenate([self.advance() for _ in range(8)])
        for stage in range(6):
            # Energies may be few and far apart, so each bin is centred on one that has occurred.
            grid = np.linspace(self.knots[0], self.knots[-1], _BINS)
            seen = np.unique(seen.clip(grid[0], grid[-1]))
            centres = np.unique(seen[np.searchsorted(seen, grid).clip(max=len(seen) - 1)])
            centres = centres[np.diff(centres, prepend=-np.inf) > (grid[1] - grid[0]) / 4]
            edges = (centres[1:] + centres[:-1]) / 2
            histogram, readings = np.zeros(len(centres)), [centres]
            while len(readings) < 16 * 2 ** min(stage, 3):
                readings.append(self.advance())
                visits = np.bincount(np.searchsorted(edges, readings[-1]), minlength=len(centres))
                excess = np.minimum(visits / visits.mean() - 1, 2)
                self.bias += 0.25 / 2**stage * np.interp(self.knots, centres, excess)
                histogram += visits
                if len(readings) > 16 and histogram.min() > 0.8 * histogram.mean():
                    break
            seen = np.concatenate(readings)


def wang_landau(
    model: Energy, *, seed: int | None = None, tolerance: float = 0.02, n_chains: int = 1024
) -> WangLandau:
    """Returns log Z and the entropy in nats. Unlike `rp.normalize`, this leaves the model as it is.

    Args:
        tolerance: the standard error of log Z, in nats, at which to stop.
        n_chains: the number of walkers.
    """
    check_positive("tolerance", tolerance)
    walkers = _Walkers(model, n_chains, seeding.generator(seed))
    walkers.flatten()
    readings = [walkers.advance() for _ in range(32)]
    while True:
        readings += [walkers.advance() for _ in readings]
        energies = np.array(readings)
        result = _reweight(energies[len(readings) // 4 :], walkers)
        # The walkers' spread estimates the error only once each has crossed the range many times.
        travelled = _crossings(energies[:, :64], walkers) >= 8
        if travelled and result.log_z.stderr <= tolerance:
            return result
        if len(readings) >= _MOST_READINGS:
            if not travelled:
                warn(
                    NormalizerWarning(
                        "The Wang–Landau walk rarely crossed the range of energies, so log Z may "
                        "be off by more than its stated error. Compare it with method='ais'."
                    )
                )
            return result


def _crossings(energies: np.ndarray, walkers: _Walkers) -> float:
    """The mean number of trips between the model's median energy and that of random patterns."""
    uniform = walkers.bias_at(energies)
    low, high = (
        np.quantile(energies, 0.5, weights=softmax(logs), method="inverted_cdf")
        for logs in (uniform - energies, uniform)
    )
    if high - low < 1:
        return math.inf
    sides = (energies >= high).astype(int) - (energies <= low)
    return float(np.mean([np.count_nonzero(np.diff(side[side != 0])) for side in sides.T]))


def _reweight(energies: np.ndarray, walkers: _Walkers) -> WangLandau:
    """From `energies [readings, walkers]`, with errors from the influence of each walker."""
    uniform = walkers.bias_at(energies)
    boltzmann = uniform - energies
    log_z = walkers.model.n_neurons * math.log(2) + logsumexp(boltzmann) - logsumexp(uniform)
    p, q = softmax(boltzmann), softmax(uniform)
    mean = (p * energies).sum()
    on_log_z = (p - q).sum(0)
    on_entropy = on_log_z + (p * (energies - mean)).sum(0)
    return WangLandau(
        Estimate(float(log_z), math.sqrt((on_log_z**2).sum())),
        Estimate(float(log_z + mean), math.sqrt((on_entropy**2).sum())),
    )
