"""Maximum likelihood by many small steps on persistent chains."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np
import torch

from rp_torch.data import Raster
from rp_torch.models import EnergyModel
from rp_torch.optim.algorithm import FitReport, Metrics, State
from rp_torch.optim.likelihood.chains import LONGEST_STEP, PersistentChains
from rp_torch.optim.likelihood.convergence import Errors
from rp_torch.optim.likelihood.objective import Objective
from rp_torch.optim.likelihood.preconditioner import Curvature, Solve
from rp_torch.optim.ranks import Ranks

_NESTEROV_RATE, _MOMENTUM = 0.5, 0.98
_UNSTABLE = 3.0  # a round that ends this many SDs off was not just short
_BATCHES = 32  # of the test sample, whose spread gives its noise


class Round(NamedTuple):
    start: int
    stop: int
    rate: float
    effort: int  # sweeps a step, as a multiple of the first checked round's; 0 while warming up


def _rounds(max_iterations: int) -> Iterator[Round]:
    """A warm-up, and then rounds that each cost twice the last and take smaller steps."""
    start = min(200, max_iterations // 2)
    yield Round(0, start, 0.3, 0)
    for index in count():
        stop = min(start + 300 * 2 ** ((index + 1) // 2), max_iterations)
        yield Round(start, stop, 0.3 / 1.4**index, 2 ** (index // 2))
        start = stop


class SampledAscent:
    """Preconditioned stochastic ascent with averaging.

    A step sweeps the chains, counts their features and moves λ along the preconditioned gradient.
    A round of steps ends by averaging λ over its second half and testing that average on a fresh
    sample. Large Newton steps would be fewer, but on bursting populations they send the chains off
    to a mode that the current sample cannot foresee.
    """

    def __init__(
        self,
        model: EnergyModel,
        raster: Raster,
        objective: Objective,
        *,
        nesterov: bool,
        n_chains: int,
        max_iterations: int,
        seed: int,
        ranks: Ranks,
    ) -> None:
        self.model, self.raster, self.objective, self.ranks = model, raster, objective, ranks
        self.nesterov, self.max_iterations, self.seed = nesterov, max_iterations, seed
        self.chains = PersistentChains(model, raster.patterns, n_chains, seed, ranks)
        self.criterion = objective.criterion
        self.iteration = 0
        self.total = np.zeros(len(objective.means))  # of λ over the second half of this round
        self.velocity = np.zeros(len(objective.means) if nesterov else 0)
        self.cautious = False
        self.verdict: Errors | None = None  # of the model as it stands, if it has been tested

    @property
    def done(self) -> bool:
        return self.criterion.accepts(self.verdict) or self.iteration >= self.max_iterations

    @property
    def planned(self) -> int:
        return (
            self.iteration
            if self.done
            else next(
                r.stop for r in _rounds(self.max_iterations) if r.effort and r.stop > self.iteration
            )
        )

    def step(self) -> Metrics:
        current = next(r for r in _rounds(self.max_iterations) if r.stop > self.iteration)
        readout = self.model._weights()
        n_sweeps = self._sweeps_per_step(current)
        gradient = self.objective.gradient(readout, self._sample_means(n_sweeps))
        direction = self._solve(gradient)
        progress = (self.iteration - current.start) / (current.stop - current.start)
        length = math.sqrt(max((direction * gradient).sum(), 1e-30))
        # Without a preconditioner the flat directions need every bit of the step to the end.
        rate = _NESTEROV_RATE if self.nesterov else current.rate * max(0.3, 1 - 1.4 * progress)
        rate = min(rate, LONGEST_STEP / length)
        move = rate * direction
        if self.nesterov:
            self.velocity = _MOMENTUM * self.velocity + move
            move += _MOMENTUM * self.velocity
        readout += move

        self.iteration += 1
        self.verdict = None
        half = (current.start + current.stop) // 2
        if self.iteration > half:
            self.total += readout
        if self.iteration == current.stop:
            readout, self.total = self.total / (current.stop - half), np.zeros_like(readout)
        self.model._set_weights(readout)

        metrics = {"gradient_norm": length, "step_size": rate}
        if self.iteration == current.stop and current.effort:
            self.verdict = self._test(64 * current.effort)
            metrics |= {"rms_error": self.verdict.rms, "max_error": self.verdict.largest}
            if self.verdict.rms > _UNSTABLE and not self.cautious:
                self.cautious = True
                del self._solve
        return metrics

    def report(self) -> FitReport:
        errors = self.verdict = self.verdict or self._test(64)
        return self.criterion.report(self.iteration, errors, stuck=self.chains.stuck)

    @cached_property
    def _solve(self) -> Solve:
        rng = np.random.default_rng([self.seed, 1])
        patterns = self.raster.patterns
        if self.cautious:
            # Steps overshoot where the data never vary but the model can, as between duplicate
            # neurons. Shuffling the neurons of some patterns apart gives those directions weight.
            patterns = patterns.clone()
            patterns[::4] = torch.from_numpy(rng.permuted(patterns[::4].numpy(), axis=0))
        curvature = Curvature(self.model, patterns, self.objective, rng)
        if not self.nesterov:
            return curvature.inverse()
        largest = curvature.largest()
        return lambda gradient: gradient / largest

    def _sweeps_per_step(self, current: Round) -> int:
        """The first tested round draws 20 times the data; steps never far outrun the chains."""
        wanted = 20 * self.criterion.strictness * len(self.raster) / (300 * self.chains.n_all)
        return max(1, math.ceil(max(wanted, 2) * current.effort), self.chains.mixing.spacing // 8)

    def _sample_means(self, n_sweeps: int) -> np.ndarray:
        counts = self.chains.engine.sweep(n_sweeps, count_every=1)
        return self.ranks.sum(counts) / (n_sweeps * self.chains.n_all)

    def _test(self, longest_spacing: int) -> Errors:
        """The features' errors on a fresh sample that is worth about as much as the data."""
        self.chains.measure_mixing(4, longest_spacing)
        size = max(len(self.raster), 8192) * self.criterion.strictness
        n_sweeps = math.ceil(size / self.chains.n_all / _BATCHES * self.chains.mixing.spacing)
        sums, squares = np.zeros((2, len(self.total)))
        for _ in range(_BATCHES):
            batch = self._sample_means(n_sweeps)
            sums += batch
            squares += batch**2
        means = sums / _BATCHES
        noise = np.sqrt(np.maximum(squares / _BATCHES - means**2, 0) / (_BATCHES - 1))
        errors = self.objective.errors(self.model._weights(), means, round(size), noise)
        if self.criterion.accepts(errors):
            self.chains.run_until_moving()
        return errors

    def state_dict(self) -> State:
        return {
            "seed": self.seed,
            "iteration": self.iteration,
            "total": torch.tensor(self.total),
            "velocity": torch.tensor(self.velocity),
            "cautious": self.cautious,
            "verdict": self.verdict and list(self.verdict),
            **self.chains.state_dict(),
        }

    def load_state_dict(self, state: State) -> None:
        self.chains.load_state_dict(state)
        self.seed, self.iteration = state["seed"], state["iteration"]
        self.cautious = state["cautious"]
        self.total, self.velocity = (state[key].numpy().copy() for key in ("total", "velocity"))
        self.verdict = state["verdict"] and Errors(*state["verdict"])
        self.__dict__.pop("_solve", None)
