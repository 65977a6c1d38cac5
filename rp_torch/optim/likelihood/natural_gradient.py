"""Maximum likelihood for a model that is not linear in a readout."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from rp_torch import backends
from rp_torch.checks import check_count, check_memory
from rp_torch.contract import Energy
from rp_torch.data import Raster
from rp_torch.data.redundancy import redundancy
from rp_torch.errors import ArgumentError
from rp_torch.normalization.exact import all_patterns
from rp_torch.optim.algorithm import FitReport, Metrics, State
from rp_torch.optim.likelihood.chains import LONGEST_STEP, PersistentChains
from rp_torch.optim.likelihood.convergence import Criterion, Errors
from rp_torch.optim.likelihood.gradients import Gradients, inverse
from rp_torch.optim.likelihood.preconditioner import Solve
from rp_torch.optim.ranks import Ranks

_ENUMERATED = 13  # neurons; up to here the sum over all patterns costs less than a sweep
_FIRST_ROUND = 200  # steps
_REFRESH = 100  # steps between estimates of the curvature
_RATE = 0.3


@dataclass(frozen=True, kw_only=True)
class NaturalGradientOptions:
    """`l2` is the precision of a Gaussian prior around the parameters' present values.

    By default it is 1, times the data's redundancy in time.
    """

    l2: float | None = None
    n_chains: int = 1024
    max_iterations: int = 6400

    def __post_init__(self) -> None:
        l2 = 0 if self.l2 is None else self.l2
        if isinstance(l2, bool) or not isinstance(l2, Real) or not 0 <= l2 < math.inf:
            raise ArgumentError(
                f"Expected l2 to be one number from 0 up for this model, got {l2!r}.", "l2"
            )
        check_count("n_chains", self.n_chains)
        check_count("max_iterations", self.max_iterations)


class NaturalGradient:
    """Natural-gradient ascent on ⟨∂energy⟩_model − ⟨∂energy⟩_data, with averaging.

    Steps are measured by how far they move the distribution, so one step size serves every model.
    Each round is as long as all before it. It ends by averaging the parameters over its second
    half and, after the first, testing that average on the whole data and a fresh sample.
    """

    def __init__(
        self,
        model: Energy,
        raster: Raster,
        options: NaturalGradientOptions,
        seed: int,
        ranks: Ranks,
    ) -> None:
        self.model, self.patterns, self.gradients = model, raster.patterns, Gradients(model)
        self.l2 = redundancy(raster) if options.l2 is None else float(options.l2)
        self.max_iterations, self.seed, self.ranks = options.max_iterations, seed, ranks
        n_chains = options.n_chains
        self.centre = self.gradients.read()  # of the prior
        self.n_groups = int(np.clip(2**23 // len(self.centre), 32, 256))
        check_memory(
            40 * self.n_groups * len(self.centre) + 30 * n_chains * model.n_neurons,
            f"Fitting {len(self.centre):,} parameters with {n_chains:,} chains",
            "Use a smaller model or lower n_chains, or train with rp.losses.",
            "n_chains",
        )
        self.criterion = Criterion(max(len(self.centre), 2), subject="gradients")
        start = partial(backends.start_chains, model, host=True)  # they follow every parameter
        self.chains = PersistentChains(start, raster.patterns, n_chains, seed, ranks)
        self.chains.engine.energy()  # this checks a user's forward
        is_small = model.n_neurons <= _ENUMERATED
        self.space = torch.cat(list(all_patterns(model.n_neurons))) if is_small else None

        self.iteration = 0
        self.anchor = self.centre  # where the curvature was last estimated
        self.total = np.zeros_like(self.centre)  # of the parameters, over half of this round
        self.verdict: Errors | None = None  # of the model as it stands, if it has been tested

    @property
    def done(self) -> bool:
        return self.criterion.accepts(self.verdict) or self.iteration >= self.max_iterations

    @property
    def planned(self) -> int:
        if self.done:
            return self.iteration
        return max(self._round()[1], min(2 * _FIRST_ROUND, self.max_iterations))

    def step(self) -> Metrics:
        start, stop, index = self._round()
        values = self.gradients.read()
        if self.iteration % _REFRESH == 0 or self.iteration in (10, 25, 50):  # it changes fast
            self.anchor = values
            self.__dict__.pop("_solve", None)
        gradient = self._contrast(index) - self._pull(values)
        gradient, direction = self._over_ranks(np.stack([gradient, self._solve(gradient)]))
        length = math.sqrt(max((direction * gradient).sum(), 1e-30))
        decay = max(0.2, 1 - 1.6 * (self.iteration - start) / (stop - start))
        rate = min(_RATE * decay / 1.4 ** max(index - 1, 0), LONGEST_STEP / length)
        values = values + rate * direction

        self.iteration += 1
        self.verdict = None
        half = (start + stop) // 2
        if self.iteration > half:
            self.total += values
        if self.iteration == stop:
            values, self.total = self.total / (stop - half), np.zeros_like(values)
        self.gradients.write(values)

        metrics = {"gradient_norm": length, "step_size": rate}
        if self.iteration == stop and index:
            self.verdict = self._test()
            metrics |= {"rms_error": self.verdict.rms, "max_error": self.verdict.largest}
        return metrics

    def report(self) -> FitReport:
        errors = self.verdict = self.verdict or self._test()
        return self.criterion.report(
            self.iteration, errors, {"parameters": self.l2}, stuck=self.chains.stuck
        )

    def _round(self) -> tuple[int, int, int]:
        """The first step of this round, the first of the next, and this round's number."""
        index = (self.iteration // _FIRST_ROUND).bit_length()
        stop = _FIRST_ROUND * 2**index
        return stop // 2 if index else 0, min(stop, self.max_iterations), index

    def _pull(self, values: np.ndarray) -> np.ndarray:
        return self.l2 * (values - self.centre) / len(self.patterns)

    def _some_data(self, size: int, rng: np.random.Generator) -> Tensor:
        return self.patterns[rng.integers(len(self.patterns), size=size)]

    def _probabilities(self) -> np.ndarray:
        assert self.space is not None
        return softmax(-backends.select(self.model, host=True).energies(self.space))

    @cached_property
    def _frequencies(self) -> np.ndarray:
        """How often the data show each of `all_patterns`."""
        n = self.model.n_neurons
        index = self.patterns.numpy() @ (2 ** np.arange(n, dtype=np.int16))
        return np.bincount(index, minlength=2**n) / len(index)

    def _contrast(self, index: int) -> np.ndarray:
        """⟨∂energy⟩_model − ⟨∂energy⟩_data, exactly or from this rank's next draws."""
        if self.space is not None:
            return self.gradients.weighted(self.space, self._probabilities() - self._frequencies)
        # A tested round draws ten times the data or more, and never far outruns the chains.
        wanted = 10 * len(self.patterns) / (_FIRST_ROUND * self.chains.n_all)
        n_draws = max(math.ceil(wanted), self.chains.mixing.spacing // 8) if index else 1
        sample = self._draw(n_draws, 1)
        rng = np.random.default_rng([self.seed, 1, self.iteration, self.ranks.rank])
        both = torch.cat([sample, self._some_data(len(sample), rng)])
        return self.gradients.weighted(both, np.repeat([1, -1], len(sample)) / len(sample))

    def _over_ranks(self, values: np.ndarray) -> np.ndarray:
        return self.ranks.sum(values) / self.ranks.size

    def _draw(self, n_draws: int, spacing: int) -> Tensor:
        draws = []
        for _ in range(n_draws):
            self.chains.engine.sweep(spacing)
            draws.append(self.chains.engine.patterns())
        return torch.cat(draws)

    @cached_property
    def _solve(self) -> Solve:
        values, rng = self.gradients.read(), np.random.default_rng([self.seed, 2])
        self.gradients.write(self.anchor)
        _, rows = self.gradients.sketch(self._some_data(64 * self.n_groups, rng), self.n_groups)
        self.gradients.write(values)
        # A parameter that hardly matters now may matter a long step away, so it is held back.
        typical = self.gradients.by_tensor(np.square(rows).sum(0))
        return inverse(rows, (self.l2 + 4) / len(self.patterns) + 0.001 * typical)

    def _test(self) -> Errors:
        """The gradient in units of its sampling SD, widened by the noise of the model's sample.

        The sample counts as independent, so draws that are not only make the test harder to pass.
        """
        n = len(self.patterns)
        rng = np.random.default_rng([self.seed, 3, self.iteration, self.ranks.rank])
        size = max(n, 8192) // self.ranks.size
        if self.space is None:
            self.chains.measure_mixing(2, 64)
            spacing = max(min(self.chains.mixing.spacing, 8), self.chains.mixing.spacing // 2)
            sample = self._draw(math.ceil(size / self.chains.n_mine), spacing)
        else:
            sample = self.space[rng.choice(len(self.space), size, p=self._probabilities())]
        (data_mean, data_variance), (model_mean, model_variance) = (
            self._moments(patterns[rng.permutation(len(patterns))])
            for patterns in (self.patterns, sample)
        )
        # The data understate the variance for a parameter that acts on patterns they hardly show.
        variance = np.maximum(data_variance, model_variance) / n + (self.l2 + 1e-3) / n**2
        if self.space is None:
            contrast = model_mean - data_mean
            variance += model_variance / (len(sample) * self.ranks.size)
        else:
            contrast = self._over_ranks(self._contrast(0))
        ratios = (contrast - self._pull(self.gradients.read())) / np.sqrt(variance)
        if self.criterion.accepts(errors := Errors.of(ratios)):
            self.chains.run_until_moving()
        return errors

    def _moments(self, patterns: Tensor) -> np.ndarray:
        mean, rows = self.gradients.sketch(patterns, self.n_groups)
        return self._over_ranks(np.stack([mean, np.square(rows).sum(0)]))

    def state_dict(self) -> State:
        return {
            "seed": self.seed,
            "iteration": self.iteration,
            "vectors": torch.tensor(np.stack([self.centre, self.anchor, self.total]), device="cpu"),
            "verdict": self.verdict and list(self.verdict),
            **self.chains.state_dict(),
        }

    def load_state_dict(self, state: State) -> None:
        self.chains.load_state_dict(state)
        self.seed, self.iteration = state["seed"], state["iteration"]
        self.centre, self.anchor, self.total = state["vectors"].numpy().copy()
        self.verdict = state["verdict"] and Errors(*state["verdict"])
        self.__dict__.pop("_solve", None)
