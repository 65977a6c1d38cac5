"""A fit with pruning: rounds of brief training and replacement, and then a full fit."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rp_torch.data import Raster
from rp_torch.optim.algorithm import Algorithm, FitReport
from rp_torch.optim.echo_fit import EchoFit
from rp_torch.optim.pruning import Pruning
from rp_torch.optim.ranks import Ranks

# A round only has to rank the weights, and starts from those of the last one.
_ECHO_EFFORT = 0.1  # of the epochs, over which the step size falls all the way
_ASCENT_EFFORT = 0.4  # of the planned steps, which is the warm-up of a sampled ascent


class PrunedFit:
    """Runs a new algorithm from `make` after each replacement, so that nothing in it goes stale.

    A replacement is a step of its own, whose metric `"replaced"` counts the projections.
    """

    def __init__(
        self,
        model: Any,
        raster: Raster,
        pruning: Pruning,
        make: Callable[..., Algorithm],
        options: dict[str, Any],
        *,
        seed: int | None,
        ranks: Ranks,
    ) -> None:
        self.model, self.raster, self.pruning, self.ranks = model, raster, pruning, ranks
        self.make, self.options = make, options
        self.sizes = pruning._rounds(model)
        self.seed = ranks.agree_on_seed(seed)
        self.iteration = 0
        self._begin(0)

    @property
    def done(self) -> bool:
        return self.round == len(self.sizes) and self.inner.done

    @property
    def planned(self) -> int:
        left = len(self.sizes) - self.round
        if not left:
            return self.iteration + self.inner.planned - self.inner.iteration
        last = math.ceil(self.budget / (_ECHO_EFFORT if self.make is EchoFit else _ASCENT_EFFORT))
        return self.iteration - self.inner.iteration + left * (self.budget + 1) + last

    def step(self) -> dict[str, float]:
        trained = self.inner.done or self.inner.iteration >= self.budget
        if trained and self.round < len(self.sizes):
            size, seed = self.sizes[self.round], self._seed(1)
            self.pruning._replace(self.model, self.raster, size, seed, self.ranks)
            self._begin(self.round + 1)
            metrics = {"replaced": float(size)}
        else:
            metrics = self.inner.step()
        self.iteration += 1
        return metrics

    def report(self) -> FitReport:
        report = dataclasses.replace(self.inner.report(), iterations=self.iteration)
        if self.round < len(self.sizes):
            message = (
                f"The fit stopped after {self.round} of {len(self.sizes)} rounds of pruning. "
                "Resume it, or lower replacements_per_synapse."
            )
            return dataclasses.replace(report, converged=False, message=message)
        pruned = f"Pruning replaced {sum(self.sizes):,} projections before the last fit."
        return dataclasses.replace(report, message=f"{pruned} {report.message}")

    def _begin(self, index: int) -> None:
        self.round, options = index, self.options
        if self.make is EchoFit and index < len(self.sizes):
            options = {**options, "effort": _ECHO_EFFORT}
        self.inner = self.make(
            self.model, self.raster, seed=self._seed(0), ranks=self.ranks, **options
        )
        self.budget = math.ceil(
            self.inner.planned * (1 if self.make is EchoFit else _ASCENT_EFFORT)
        )

    def _seed(self, purpose: int) -> int:
        return int(np.random.default_rng([self.seed, self.round, purpose]).integers(2**62))

    def state_dict(self) -> dict[str, Any]:
        return {
            "seed": self.seed,
            "iteration": self.iteration,
            "round": self.round,
            "sizes": self.sizes,
            "inner": self.inner.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state.get("sizes") != self.sizes:
            raise ValueError(
                "This state is from a fit with another prune schedule. Resume with the same one."
            )
        self.seed, self.iteration = state["seed"], state["iteration"]
        weights = self.model._weights()
        self._begin(state["round"])  # on the projections that the model has by now
        self.model._set_weights(weights)
        self.inner.load_state_dict(state["inner"])
