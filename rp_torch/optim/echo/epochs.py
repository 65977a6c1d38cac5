"""A whole fit by the echo rule: the epochs, the falling step size and the verdict."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from rp_torch import backends
from rp_torch.checks import check_count, check_memory, check_positive, check_probability
from rp_torch.contract import Energy, read_readout, write_readout
from rp_torch.data import Raster
from rp_torch.kernels import bits
from rp_torch.kernels.echo import Learner, Rule
from rp_torch.kernels.form import Form
from rp_torch.optim.algorithm import FitReport, Metrics, State
from rp_torch.optim.echo import rule as echo
from rp_torch.optim.echo.convergence import N_PAIRS, drift, judge
from rp_torch.optim.likelihood.objective import Objective
from rp_torch.optim.likelihood.prior import L2
from rp_torch.optim.ranks import Ranks
from rp_torch.progress import steps

_FEWEST_STEPS = 100  # so that the step size falls smoothly, and there is a curve to log
_BRIEF = 0.1  # of the epochs, in an abridged fit
_FEWEST_UPDATES = 2e5  # in a default fit, and in the trial of more epochs
_TRIAL_STEPS = 20
_WORK = 3e8  # in a step, in the units of `_cost`


@dataclass(frozen=True, kw_only=True)
class EchoOptions:
    """`rp.fit` explains these."""

    epochs: int | None = None
    lr: float = 0.01
    flip_probability: float | None = None
    batch_size: int = 1
    l2: L2 = None

    def __post_init__(self) -> None:
        check_positive("lr", self.lr)
        check_count("batch_size", self.batch_size)
        if self.epochs is not None:
            check_count("epochs", self.epochs)
        if self.flip_probability is not None:
            check_probability("flip_probability", self.flip_probability)


class EchoFit:
    """Shuffled epochs of the echo rule, cut into steps."""

    def __init__(
        self, model: Energy, raster: Raster, options: EchoOptions, seed: int, ranks: Ranks
    ) -> None:
        self.model, self.raster, self.seed, self.ranks = model, raster, seed, ranks
        self.epochs = epochs = int(options.epochs or default_epochs(raster))
        lr, batch_size = float(options.lr), int(options.batch_size)
        self.flip_probability = echo.choose_flip_probability(model, options.flip_probability)
        size = len(model.readout.weight)
        check_memory(
            size * 600,
            f"Fitting {size:,} features",
            "Lower n_projections, or select fewer neurons.",
            "n_projections",
        )
        self.objective = Objective(model, raster, options.l2, "default", ranks)
        self.backend = self.objective.backend
        precision, centre = self.objective.prior
        decay = precision / len(raster) * _stiffness(raster, self.flip_probability)
        self.rule = Rule(lr, batch_size, decay, centre)
        if not read_readout(model).any():
            write_readout(model, centre)

        self.n_updates = epochs * len(raster)
        most = _WORK / _cost(self.backend, self.flip_probability, batch_size)
        wanted, batch = max(epochs * len(raster) / _FEWEST_STEPS, 64), batch_size * ranks.size
        self.stride = batch * math.ceil(min(most, wanted) / batch)  # patterns in a step
        self.iteration, self.mean_square = 0, 0.0
        self._order = -1, np.zeros(0, np.int64)

    @property
    def planned(self) -> int:
        return math.ceil(self.n_updates / self.stride)

    @property
    def done(self) -> bool:
        return self.iteration >= self.planned

    def abridge(self) -> None:
        """Run a tenth of the epochs, over which the step size falls all the way."""
        self.n_updates = math.ceil(_BRIEF * self.epochs * len(self.raster))

    def step(self) -> Metrics:
        start = self.iteration * self.stride
        stop = min(start + self.stride, self.n_updates)
        lr = self.rule.lr * (1 - start / self.n_updates) ** 2
        rows = self._rows(start, stop)[self.ranks.share(stop - start)]
        rng = np.random.default_rng([self.seed, 1, self.iteration, self.ranks.rank])
        # Ranks learn apart and then average. Longer steps make up for the patterns each one misses.
        rule = self.rule._replace(lr=lr * min(self.ranks.size, 4))
        self.mean_square = self.mean_square or self._typical_square()
        learner = Learner(read_readout(self.model), self.mean_square, rule, len(rows))
        diverged = not echo.present(self.backend, learner, self._pairs(rows, rng))
        if self.ranks.sum(np.array([float(diverged)]))[0]:
            raise echo.divergence(lr)
        mine = np.r_[learner.mean_flow, learner.mean_square, learner.weights]
        shared = self.ranks.sum(mine * (len(rows) / (stop - start)))
        flow, self.mean_square = shared[:2].tolist()
        write_readout(self.model, shared[2:])
        self.iteration += 1
        return {"flow": flow, "step_size": lr, "passes": stop / len(self.raster)}

    def report(self) -> FitReport:
        raster, ranks = self.raster, self.ranks
        rng = np.random.default_rng([self.seed, 2, ranks.rank])
        rows = self._rows(0, N_PAIRS)[ranks.share(N_PAIRS)]
        moving = drift(self.backend, self._pairs(rows, rng), self.rule, len(raster), ranks)
        return judge(raster, self.objective, moving, self._carry_on, self.iteration, rng, ranks)

    def _carry_on(self) -> np.ndarray:
        """Where more epochs, from the default step size down, would take the readout."""
        usual = default_epochs(self.raster) * len(self.raster)
        effort = self.n_updates * min(self.rule.lr / EchoOptions.lr, 1) / self.rule.batch_size
        n_updates = usual / 20  # after a fit of the usual length, only a large gain is looked for
        if effort < usual / 2:
            n_updates = max(min(4 * self.n_updates, usual / 4), _FEWEST_UPDATES)
        size = int(n_updates) // _TRIAL_STEPS
        rng = np.random.default_rng([self.seed, 4])  # every rank makes the same trial
        weights, mean_square = read_readout(self.model), self._typical_square()
        for step in steps(range(_TRIAL_STEPS), "Trying more epochs"):
            lr = EchoOptions.lr * (1 - step / _TRIAL_STEPS) ** 2
            learner = Learner(weights, mean_square, self.rule._replace(lr=lr, batch_size=1), size)
            pairs = self._pairs(self._rows(step * size, (step + 1) * size), rng)
            if not echo.present(self.backend, learner, pairs):
                return read_readout(self.model)
            mean_square = learner.mean_square
        return weights

    def _typical_square(self) -> float:
        """The squared gradient of a fitted model: the number of features that an echo changes.

        Starting the running mean here saves the tens of thousands of updates it takes to settle.
        """
        rng = np.random.default_rng([self.seed, 3])
        features, size = self.backend.feature_bits, 256
        pairs = self._pairs(rng.integers(len(self.raster), size=size), rng)
        return 1 + float(sum(bits.count(features(x) ^ features(y)).sum() for x, y in pairs)) / size

    def _pairs(self, rows: np.ndarray, rng: np.random.Generator) -> echo.Pairs:
        size = 64 * max(1, 2**13 // self.model.n_neurons)
        for start in range(0, len(rows), size):
            x = torch.from_numpy(self.raster.patterns.numpy().take(rows[start : start + size], 0))
            yield x, echo.draw_echoes(x, self.flip_probability, rng)

    def _rows(self, start: int, stop: int) -> np.ndarray:
        """Part of the endless sequence of epochs. Short ones are shuffled many at a time."""
        n = len(self.raster)
        shape = math.ceil(2**16 / n), n
        size, parts = math.prod(shape), []
        for group in range(start // size, (stop - 1) // size + 1):
            if self._order[0] != group:
                rng = np.random.default_rng([self.seed, 0, group])
                self._order = group, rng.permuted(np.indices(shape)[1], axis=1).ravel()
            parts.append(self._order[1][max(start - group * size, 0) : stop - group * size])
        return np.concatenate(parts)

    def state_dict(self) -> State:
        """Every draw follows from the seed and the iteration."""
        return {
            "seed": self.seed,
            "iteration": self.iteration,
            "mean_square": self.mean_square,
            "schedule": [self.n_updates, self.stride],
        }

    def load_state_dict(self, state: State) -> None:
        if state.get("schedule") != [self.n_updates, self.stride]:
            raise ValueError(
                "This state is from a fit with another rule, or other data, epochs, batch_size or "
                "number of processes. Resume with the same ones."
            )
        self.seed, self.iteration = state["seed"], state["iteration"]
        self.mean_square = state["mean_square"]
        self._order = -1, np.zeros(0, np.int64)


def default_epochs(raster: Raster) -> int:
    """Enough for a few million updates, and more among more neurons, as each flips more rarely.

    Little data is spent sooner: once each neuron of each pattern has been flipped some 30 times.
    """
    n, size = raster.n_neurons, len(raster)
    return math.ceil(min(max(20 * n * size, _FEWEST_UPDATES), 4e6 * (n / 50) ** 0.25) / size)


def _cost(backend: backends.Backend, flip_probability: float, batch_size: int) -> float:
    """Roughly the nanoseconds that a pattern takes. A clock would make the fit irreproducible."""
    n, size, form = backend.model.n_neurons, len(backend.model.readout.weight), backend.form
    if not backend.compiled or not isinstance(form, Form):
        return 500 + size * (10 + n / 10)
    cost = 200 + 3 * n + form.units.nnz * (0.05 + 5 * flip_probability)
    cost += n * n * flip_probability * form.has_pairs + size / batch_size * (batch_size > 1)
    return cost if echo.tracer_of(backend) else cost + form.n_terms / 2


def _stiffness(raster: Raster, flip_probability: float) -> float:
    """The curvature of the echo rule over that of the likelihood, for independent neurons.

    It turns the precision of a prior into a decay that shrinks the readout about as much.
    """
    rates = (raster.patterns.numpy().sum(0, dtype=np.int64) + 0.5) / (len(raster) + 1)
    sd = np.sqrt(rates * (1 - rates))
    flows = 1 - flip_probability + 2 * flip_probability * sd  # each neuron's factor in the flow
    return float(flows.prod() * (flip_probability * sd / flows).sum() / (sd**2).sum())
