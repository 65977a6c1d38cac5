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
from scipy.special import expit, logsumexp

from rp_torch.checks import check_positive, warn
from rp_torch.kernels.walk import walk
from rp_torch.models import EnergyModel, Estimate
from rp_torch.normalization.annealed import silent_chains
from rp_torch.sampling.engines import CompiledEngine

_KNOTS = 64
_STRIDE = 2  # sweeps between looks at the energy
_MOST_LOOKS = 8192


class WangLandau(NamedTuple):
    """log Z and the entropy, both in nats."""

    log_z: Estimate
    entropy: Estimate


class _Walkers:
    """Chains under the weights exp(−bias(energy)), where the bias is to become log g(energy)."""

    def __init__(self, model: EnergyModel, n_chains: int, rng: np.random.Generator) -> None:
        self.model, self.rng = model, rng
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

    def look(self) -> np.ndarray:
        """Walk on, and return the energies."""
        if isinstance(self.chains, CompiledEngine):
            walk(self.chains.lanes, self.model._weights(), self.knots, self.bias, _STRIDE)
            return self.chains.energy()
        x, energy = self.chains.patterns(), self.chains.energy()
        for neuron in list(range(self.model.n_neurons)) * _STRIDE:
            x[:, neuron] ^= 1
            proposed = self.model._energies(x)
            flips = self.rng.random(len(x)) < expit(self.bias_at(energy) - self.bias_at(proposed))
            x[:, neuron] ^= torch.from_numpy(~flips)
            energy = np.where(flips, proposed, energy)
        self.chains.place(x)
        return energy

    def flatten(self) -> None:
        """Raise the bias where the walkers are, by less each time that the histogram is flat."""
        half = (self.knots[1] - self.knots[0]) / 2
        edges = np.append(self.knots - half, self.knots[-1] + half)
        for stage in range(6):
            histogram = np.zeros(_KNOTS)
            for looks in range(1, 16 * 2**stage):
                visits = np.histogram(self.look(), edges)[0]
                # Smoothing keeps energies that no pattern has from opening bottomless wells.
                visits = np.convolve(np.pad(visits, 4, "reflect"), np.hanning(9), "valid") + 1
                self.bias += 0.25 / 2**stage * np.log(visits / visits.mean()).clip(-1, 1)
                histogram += visits
                if looks >= 16 and histogram.min() > 0.8 * histogram.mean():
                    break


def wang_landau(
    model: EnergyModel, *, seed: int | None = None, tolerance: float = 0.02, n_chains: int = 1024
) -> WangLandau:
    """Estimate log Z and the entropy. Unlike `rp.normalize`, this leaves the model as it is.

    Args:
        tolerance: the standard error of log Z, in nats, at which to stop.
        n_chains: the number of walkers.
    """
    check_positive("tolerance", tolerance)
    walkers = _Walkers(model, n_chains, np.random.default_rng(seed))
    walkers.flatten()
    looks = [walkers.look() for _ in range(32)]
    while True:
        looks += [walkers.look() for _ in looks]
        energies = np.array(looks)
        result = _reweight(energies[len(looks) // 4 :], walkers)
        # The walkers' spread is an honest error only once each has been to both ends many times.
        travelled = _crossings(energies, walkers.knots) >= 8
        if travelled and result.log_z.stderr <= tolerance:
            return result
        if len(looks) >= _MOST_LOOKS:
            if not travelled:
                warn(
                    "The Wang–Landau walk rarely crossed the range of energies, so log Z may be "
                    "off by more than its stated error. Compare it with method='ais'."
                )
            return result


def _crossings(energies: np.ndarray, knots: np.ndarray) -> float:
    """How often the mean walker went from one end of the range to the other."""
    sides = np.sign(energies - knots[len(knots) // 2]) * (
        (energies < knots[8]) | (energies > knots[-9])
    )
    return float(np.mean([np.count_nonzero(np.diff(side[side != 0])) for side in sides.T]))


def _reweight(energies: np.ndarray, walkers: _Walkers) -> WangLandau:
    """From `energies [looks, walkers]`. Errors come from each walker's influence on the result."""
    uniform = walkers.bias_at(energies)
    boltzmann = uniform - energies
    log_z = walkers.model.n_neurons * math.log(2) + logsumexp(boltzmann) - logsumexp(uniform)
    p, q = (np.exp(logs - logsumexp(logs)) for logs in (boltzmann, uniform))
    mean = (p * energies).sum()
    on_log_z = (p - q).sum(0)
    on_entropy = on_log_z + (p * (energies - mean)).sum(0)
    return WangLandau(
        Estimate(float(log_z), math.sqrt((on_log_z**2).sum())),
        Estimate(float(log_z + mean), math.sqrt((on_entropy**2).sum())),
    )
