"""A whole fit by the echo rule: the epochs, the falling step size and the verdict."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rp_torch.checks import check_count, check_memory, check_positive
from rp_torch.data import Raster
from rp_torch.kernels.echo import Learner, Rule
from rp_torch.models import EnergyModel
from rp_torch.optim import echo
from rp_torch.optim.algorithm import FitReport
from rp_torch.optim.objective import Objective
from rp_torch.optim.prior import L2
from rp_torch.optim.ranks import ALONE, Ranks
from rp_torch.optim.survey import model_patterns

_FALL = 0.01
_MOST_GAP = 0.25


class EchoFit:
    """Shuffled epochs of the echo rule, cut into steps; `rp.fit` explains the options."""

    def __init__(
        self,
        model: EnergyModel,
        raster: Raster,
        *,
        epochs: int | None = None,
        lr: float = 0.005,
        flip_probability: float | None = None,
        batch_size: int = 1,
        l2: L2 = None,
        seed: int | None = None,
        ranks: Ranks = ALONE,
        effort: float = 1.0,
    ) -> None:
        echo.check_echo_model(model)
        self.model, self.raster, self.ranks = model, raster, ranks
        self.epochs = (
            default_epochs(model, raster) if epochs is None else check_count("epochs", epochs)
        )
        self.lr, self.batch_size = check_positive("lr", lr), check_count("batch_size", batch_size)
        self.flip_probability = echo.choose_flip_probability(model, flip_probability)
        self.seed = ranks.agree_on_seed(seed)
        size = len(model.readout.weight)
        check_memory(
            size * 600,
            f"Fitting {size:,} features",
            "Lower n_projections, or select fewer neurons.",
        )
        self.objective = Objective(model, raster, l2, "default", ranks)
        prior = self.objective.prior
        self.decay = prior.precision / len(raster) * _stiffness(raster, self.flip_probability)
        if not model._weights().any():
            model._set_weights(prior.centre)

        self.n_updates = math.ceil(effort * self.epochs * len(raster))
        most = 2**29 // (size + 8 * model.n_neurons + 2000)
        if not model._compiled():
            most //= 16
        batch = self.batch_size * ranks.size
        self.stride = batch * math.ceil(min(most, max(self.n_updates / 100 / effort, 64)) / batch)
        self.iteration, self.mean_square, self.flow = 0, float(size), 1.0
        self._order = -1, np.zeros(0, np.int64)

    @property
    def planned(self) -> int:
        return math.ceil(self.n_updates / self.stride)

    @property
    def done(self) -> bool:
        return self.iteration >= self.planned

    def step(self) -> dict[str, float]:
        start = self.iteration * self.stride
        stop = min(start + self.stride, self.n_updates)
        lr = self.lr * _FALL ** (start / self.n_updates)
        rows = self._rows(start, stop)[self.ranks.share(stop - start)]
        # Ranks learn apart and then average. Longer steps make up for the patterns that each misses.
        rule = Rule(
            lr * min(self.ranks.size, 8), self.batch_size, self.decay, self.objective.prior.centre
        )
        learner = Learner(self.model._weights(), self.mean_square, rule, len(rows))
        diverged = not echo.present(self.model, learner, self._pairs(rows))
        flow = learner.mean_flow if len(rows) else 0.0
        mine = np.r_[diverged, flow, learner.mean_square, learner.weights] * len(rows)
        shared = self.ranks.sum(mine) / (stop - start)
        if shared[0]:
            raise echo.divergence(lr)
        self.flow, self.mean_square = shared[1:3].tolist()
        self.model._set_weights(shared[3:])
        self.iteration += 1
        return {"flow": self.flow, "step_size": lr, "epoch": stop / len(self.raster)}

    def report(self) -> FitReport:
        rng = np.random.default_rng([self.seed, 2, self.ranks.rank])
        sample = model_patterns(self.model, self.raster, 16384 // self.ranks.size, rng)
        n_samples = len(sample) * self.ranks.size
        means = self.ranks.sum(self.model._feature_counts(sample)) / n_samples
        errors = self.objective.errors(self.model._weights(), means, n_samples)
        data = self.objective.means
        gap = math.sqrt(np.square(means - data).sum() / (data * (1 - data) + 1e-9).sum())
        message = (
            f"The echo rule brought the flow to {self.flow:.3f}. The model's feature means are "
            f"{gap:.3f} of a feature's own SD from the data's (limit {_MOST_GAP})."
        )
        return FitReport(self.done and gap < _MOST_GAP, self.iteration, *errors, message=message)

    def _pairs(self, rows: np.ndarray) -> Iterator[tuple[Tensor, Tensor]]:
        rng = np.random.default_rng([self.seed, 1, self.iteration, self.ranks.rank])
        size = echo.chunk_size(self.model)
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

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("seed", "iteration", "mean_square", "flow")}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.seed, self.iteration = state["seed"], state["iteration"]
        self.mean_square, self.flow = state["mean_square"], state["flow"]
        self._order = -1, np.zeros(0, np.int64)


def default_epochs(model: EnergyModel, raster: Raster) -> int:
    return math.ceil(4e6 / len(raster))


def _stiffness(raster: Raster, flip_probability: float) -> float:
    """The curvature of the echo rule over that of the likelihood, for independent neurons.

    It turns the precision of a prior into a decay that shrinks the readout about as much.
    """
    rates = (raster.patterns.numpy().sum(0, dtype=np.int64) + 0.5) / (len(raster) + 1)
    sd = np.sqrt(rates * (1 - rates))
    flows = 1 - flip_probability + 2 * flip_probability * sd  # each neuron's factor in the flow
    return float(flows.prod() * (flip_probability * sd / flows).sum() / (sd**2).sum())
