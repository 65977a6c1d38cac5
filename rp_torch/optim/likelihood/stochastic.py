"""Maximum likelihood by many small steps on persistent chains."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np
import torch

from rp_torch import backends
from rp_torch.contract import Energy, read_readout
from rp_torch.data import Raster
from rp_torch.kernels import bits
from rp_torch.kernels.form import Form
from rp_torch.optim.algorithm import FitReport, Metrics, State
from rp_torch.optim.likelihood.chains import LONGEST_STEP, PersistentChains, model_patterns
from rp_torch.optim.likelihood.convergence import Errors
from rp_torch.optim.likelihood.count_steps import is_step
from rp_torch.optim.likelihood.objective import Objective
from rp_torch.optim.likelihood.preconditioner import Curvature, Solve
from rp_torch.optim.ranks import Ranks
from rp_torch.progress import steps
from rp_torch.sampling.mixing import Mixing

_WARM_UP = 200  # steps
_SLOW = 32  # sweeps between independent draws
_NESTEROV_RATE, _MOMENTUM = 0.5, 0.98
_UNSTABLE = 3.0  # a round that ends this many SDs off was not just short
_MANY, _DRAWS = 10_000, 6144  # features, and patterns to estimate their covariance in the model
_BATCHES = 32  # of the test sample, whose spread gives its noise
_NARROW, _CORRECTIONS = 2.0, 3  # a fit within this many SDs on average gets so many more steps
_PRECISE = 0.5  # SDs; a test sample with less noise than this is good enough for such a step


class Round(NamedTuple):
    start: int
    stop: int
    rate: float
    effort: int  # sweeps a step, as a multiple of the first checked round's; 0 while warming up


def default_chains(backend: backends.Backend, n_patterns: int) -> tuple[int, int]:
    """The chains, and the steps of their warm-up.

    Where a sweep is costly, more steps on fewer chains arrive sooner. A short recording need not
    be matched so closely, so for a circuit fewer chains do without more steps.
    """
    n_synapses = backend.form.units.nnz if isinstance(backend.form, Form) else 0
    cost = n_synapses + 30 * backend.model.n_neurons
    if cost >= 60_000:
        return (512, 2 * _WARM_UP) if cost < 120_000 else (256, 3 * _WARM_UP)
    return 256 if n_patterns < 5000 and n_synapses > 8000 else 1024, _WARM_UP


class SampledAscent:
    """Preconditioned stochastic ascent with averaging.

    A step sweeps the chains, counts their features and moves λ along the preconditioned gradient.
    A round of steps ends by averaging λ over its second half and testing that average on a fresh
    sample. Large Newton steps would be fewer, but on bursting populations they send the chains off
    to a mode that the current sample cannot foresee.
    """

    def __init__(
        self,
        model: Energy,
        raster: Raster,
        objective: Objective,
        *,
        nesterov: bool,
        n_chains: int | None,
        max_iterations: int,
        seed: int,
        ranks: Ranks,
    ) -> None:
        self.model, self.raster, self.objective, self.ranks = model, raster, objective, ranks
        self.nesterov, self.max_iterations, self.seed = nesterov, max_iterations, seed
        self.n_chains = n_chains
        default = default_chains(objective.backend, objective.n_patterns)
        n_chains, self.warm_up = (n_chains, _WARM_UP) if n_chains else default
        self.chains = self._new_chains(n_chains)
        self.criterion = objective.criterion
        self.iteration, self.is_step = 0, is_step(model)
        # A short recording pins the means so loosely that a small model needs few steps.
        size = max(objective.n_patterns, len(objective.means))
        self.length = 300 if nesterov else int(np.clip(size // 100, 100, 300))
        self.total = np.zeros(len(objective.means))  # of λ over the second half of this round
        self.velocity = np.zeros(len(objective.means) if nesterov else 0)
        self.cautious = False
        self.draws: np.ndarray | None = None  # packed samples that precondition, not the data
        self.verdict: Errors | None = None  # of the model as it stands, if it has been tested

    @property
    def done(self) -> bool:
        return self.criterion.accepts(self.verdict) or self.iteration >= self.max_iterations

    @property
    def planned(self) -> int:
        return self.iteration if self.done else next(r.stop for r in self._rounds() if r.effort)

    def step(self) -> Metrics:
        current = next(self._rounds())
        readout = read_readout(self.model)
        half = (current.start + current.stop) // 2
        if self.iteration in (30, 100, 250) or self.iteration == current.start > 0:
            self._follow_the_model()
        if self.iteration == current.start == self.warm_up and self._sweeps_for_data > 1:
            self.chains.guess_mixing()
            if self.chains.mixing.spacing >= _SLOW and self.warm_up == _WARM_UP:
                self.warm_up *= 3  # such chains lag behind the steps, which are cheapest now
                self.chains.mixing = Mixing(1, 0.0)
                return self.step()
        n_sweeps = self._sweeps_per_step(current, averaging=self.iteration >= half)
        means = self._sample_means(n_sweeps)
        gradient = self.objective.gradient(readout, means)
        direction = self._solve(gradient)
        if not current.effort:
            # The data's curvature foresees bursts that the model is still far from. The costs that
            # it would put on them take many hundreds of steps to come down again.
            direction[self.is_step & (means == 0) & (direction > 0)] = 0
        progress = (self.iteration - current.start) / (current.stop - current.start)
        if not current.effort and current.stop > _WARM_UP:  # a long warm-up slows only at its end
            progress = max(0, 1 - (current.stop - self.iteration) / _WARM_UP)
        length = math.sqrt(max((direction * gradient).sum(), 1e-30))
        # Without a preconditioner the flat directions need every bit of the step to the end.
        rate = _NESTEROV_RATE if self.nesterov else current.rate * max(0.3, 1 - 1.4 * progress)
        # The energy of a large population is a sum over parts, each of which keeps up on its own.
        rate = min(rate, LONGEST_STEP * max(1, self.model.n_neurons / 256) ** 0.4 / length)
        move = rate * direction
        if self.nesterov:
            self.velocity = _MOMENTUM * self.velocity + move
            move += _MOMENTUM * self.velocity
        readout += move

        self.iteration += 1
        self.verdict = None
        if self.iteration > half:
            self.total += readout
        if self.iteration == current.stop:
            readout, self.total = self.total / (current.stop - half), np.zeros_like(readout)
        self.objective.write(readout)

        metrics = {"gradient_norm": length, "step_size": rate}
        if self.iteration == current.stop and current.effort:
            self.verdict = self._test_and_correct(64 * current.effort)
            metrics |= {"rms_error": self.verdict.rms, "max_error": self.verdict.largest}
            if self.verdict.rms > _UNSTABLE and not self.cautious:
                self.cautious, self.draws = True, None
                del self._solve
        return metrics

    def report(self) -> FitReport:
        errors = self.verdict = self.verdict or self._test_and_correct(64, corrections=0)
        return self.criterion.report(
            self.iteration, errors, self.objective.l2, stuck=self.chains.stuck
        )

    def draw(self, size: int, rng: np.random.Generator) -> torch.Tensor:
        """Patterns from the model as it stands, on new chains that are the same on every rank."""
        return model_patterns(self.objective.backend, self.raster, size, rng)

    def _rounds(self) -> Iterator[Round]:
        """The unfinished rounds: a warm-up, then ever costlier ones with smaller steps."""
        start = min(self.warm_up, self.max_iterations // 2)
        if start > self.iteration:
            yield Round(0, start, 0.3, 0)
        for index in count():
            length = 300 * 2 ** ((index + 1) // 2) if index else self.length
            stop = min(start + length, self.max_iterations)
            if stop > self.iteration:
                yield Round(start, stop, 0.3 / 1.4**index, 2 ** (index // 2))
            start = stop

    def _new_chains(self, n_chains: int) -> PersistentChains:
        start = self.objective.backend.chains
        return PersistentChains(start, self.raster.patterns, n_chains, self.seed, self.ranks)

    def _follow_the_model(self) -> None:
        """Precondition by the model's own samples while they vary far less than the data do.

        A large population rises and falls together far more than a regularized model of it. Steps
        scaled to the data's covariance then hardly move the weights that would couple its neurons.
        """
        many = len(self.total) >= max(self.objective.n_patterns, _MANY)
        if self.cautious or self.nesterov or not many:
            return
        engine, seen = self.chains.engine, self.raster.patterns.numpy().sum(1, dtype=np.int32)
        modelled = self.ranks.gather(engine.linear(np.ones(self.model.n_neurons)))
        if modelled.std() < seen.std() / 3:
            draws: list[np.ndarray] = []
            for _ in range(math.ceil(_DRAWS / self.chains.n_all)):
                engine.sweep(1)
                draws.extend(self.ranks.gather(engine.packed()))
            self.draws = np.concatenate(draws)
            self.__dict__.pop("_solve", None)

    @cached_property
    def _solve(self) -> Solve:
        rng = np.random.default_rng([self.seed, 1])
        patterns = self.raster.patterns
        if self.draws is not None:
            patterns = torch.from_numpy(bits.unpack(self.draws))
        if self.cautious:
            # Steps overshoot where the data never vary but the model can, as between duplicate
            # neurons. Shuffling the neurons of some patterns apart gives those directions weight.
            patterns = patterns.clone()
            patterns[::4] = torch.from_numpy(rng.permuted(patterns[::4].numpy(), axis=0))
        curvature = Curvature(patterns, self.objective, rng)
        if not self.nesterov:
            return curvature.inverse()
        largest = curvature.largest()
        return lambda gradient: gradient / largest

    @property
    def _sweeps_for_data(self) -> float:
        size = 20 * self.criterion.strictness * self.objective.n_patterns
        return size / (self.length * self.chains.n_all)

    def _sweeps_per_step(self, current: Round, averaging: bool) -> int:
        """The first average draws 10 times the data, and more from chains that mix slowly.

        Noise in the steps biases the average against bursts, so the sweeps go where it is taken.
        Before that, steps only must not far outrun the chains.
        """
        spacing = self.chains.mixing.spacing
        wanted = max(self._sweeps_for_data * np.clip(spacing / 16, 1, 4), 2) * current.effort
        share = 1 if averaging or self.nesterov else 0.25
        return max(2 if current.effort else 1, math.ceil(share * wanted), spacing // 8)

    def _sample_means(self, n_sweeps: int) -> np.ndarray:
        counts = self.chains.engine.sweep(n_sweeps, count_every=1)
        return self.ranks.sum(counts) / (n_sweeps * self.chains.n_all)

    def _test_and_correct(self, longest_spacing: int, corrections: int = _CORRECTIONS) -> Errors:
        """Test the fit. While it fails narrowly, and ever less, take a step and test it afresh.

        A test sample is far larger than a step's, so half a Newton step along its gradient removes
        much of the bias that noisy steps left in the average, for far less than another round.
        """
        self.chains.measure_mixing(max(4, min(self.chains.mixing.spacing, 64)), longest_spacing)
        if self.nesterov or self.cautious or self.iteration >= self.max_iterations:
            corrections = 0
        earlier = math.inf
        for left in range(corrections, -1, -1):
            errors, means = self._test(may_correct=left > 0)
            excess = self.criterion.excess(errors)
            if means is None or not left or excess > earlier or errors.rms > _NARROW:
                break
            earlier = max(excess, 1.0)  # so that a sample that ended undecided is never a pass
            self._correct(means)
            self.chains.engine.sweep(2 * self.chains.mixing.spacing)
        if self.criterion.accepts(errors):
            self.chains.run_until_moving()
        return errors

    def _correct(self, means: np.ndarray) -> None:
        readout = read_readout(self.model)
        # One long burst of a chain can put a high cost on counts that nothing reaches any more.
        # Only the prior acts on that cost, so its maximum is known.
        unseen = self.is_step & (means == 0) & (self.objective.means == 0)
        readout[unseen] = self.objective.prior.centre[unseen]
        gradient = self.objective.gradient(readout, means)
        direction = self._solve(gradient)
        length = math.sqrt(max((direction * gradient).sum(), 1e-30))
        self.objective.write(readout + min(0.5, LONGEST_STEP / length) * direction)

    def _test(self, may_correct: bool) -> tuple[Errors, np.ndarray | None]:
        """The features' errors on a fresh sample that is worth at least as much as the data.

        The whole sample is long enough for the slowest thing that the chains do, and most features
        are much quicker. So it is cut short once the verdict is plain: if the fit fails by more
        than the noise explains, or passes with that noise counted against it. If the fit
        `may_correct` itself, the sample also ends once it is precise enough for that.

        Unless the fit has passed, the sample's means are returned too.
        """
        spacing, readout = self.chains.mixing.spacing, read_readout(self.model)
        size = max(self.objective.n_patterns, 8192) * self.criterion.strictness
        n_sweeps = math.ceil(size / self.chains.n_all / _BATCHES * spacing)
        looks = (4, 8, 16, _BATCHES) if n_sweeps >= spacing else (_BATCHES,)
        sums, squares = np.zeros((2, len(self.total)))
        for n in steps(range(1, _BATCHES + 1), "Testing the fit"):
            batch = self._sample_means(n_sweeps)
            sums += batch
            squares += batch**2
            if n not in looks:
                continue
            means = sums / n
            noise = np.sqrt(np.maximum(squares / n - means**2, 0) / (n - 1))
            errors = self.objective.errors(readout, means, round(size), noise)
            bare = self.objective.errors(readout, means)
            doubt = Errors.of((noise / self.objective.sd)[self.objective.free])
            passes = self.criterion.accepts(bare._replace(rms=math.hypot(bare.rms, doubt.rms)))
            stands_out = bare.largest > self.criterion.largest + 2 * doubt.largest
            fails = errors.rms > 1 + doubt.rms or (
                stands_out and not self.criterion.accepts(errors)
            )
            if passes or (n == _BATCHES and self.criterion.accepts(errors)):
                return errors, None
            if fails or (may_correct and doubt.rms < _PRECISE):
                break
        return errors, means

    def state_dict(self) -> State:
        return {
            "seed": self.seed,
            "iteration": self.iteration,
            "total": torch.tensor(self.total, device="cpu"),
            "velocity": torch.tensor(self.velocity, device="cpu"),
            "schedule": [self.warm_up, self.length],
            "draws": None
            if self.draws is None
            else torch.tensor(self.draws.view(np.int64), device="cpu"),
            "cautious": self.cautious,
            "verdict": self.verdict and list(self.verdict),
            **self.chains.state_dict(),
        }

    def load_state_dict(self, state: State) -> None:
        state = {"schedule": [200, 300], "draws": None} | state  # checkpoint format 1 has neither
        if self.n_chains is None:  # a checkpoint keeps the default that it was written with
            self.chains = self._new_chains(math.prod(state["chains"]["patterns"].shape[:2]))
        self.chains.load_state_dict(state)
        draws = state["draws"]
        self.draws = None if draws is None else draws.numpy().view(np.uint64)
        self.seed, self.iteration = state["seed"], state["iteration"]
        self.cautious, (self.warm_up, self.length) = state["cautious"], state["schedule"]
        self.total, self.velocity = (state[key].numpy().copy() for key in ("total", "velocity"))
        self.verdict = state["verdict"] and Errors(*state["verdict"])
        self.__dict__.pop("_solve", None)
