"""A fit with pruning: rounds of brief training and replacement, and then a full fit."""

import dataclasses
import math
from typing import Any, Protocol, runtime_checkable

import numpy as np

from rp_torch.contract import read_readout, write_readout
from rp_torch.data import Raster
from rp_torch.optim.algorithm import FitReport, Metrics, Start, State
from rp_torch.optim.likelihood.validation import ValidatedFit
from rp_torch.optim.ranks import Ranks
from rp_torch.optim.structure.pruning import Pruning, replace_weakest, round_sizes

# A round only has to rank the weights, and starts from those of the last one.
_BRIEF = 0.4  # of the planned steps, which is the warm-up of a stochastic ascent


@runtime_checkable
class Abridgeable(Protocol):
    """An algorithm whose schedule must be shortened as a whole, rather than cut off."""

    def abridge(self) -> None: ...


class PrunedFit:
    """Runs a new algorithm from `start` after each replacement, so that nothing in it goes stale.

    A replacement is a step of its own, whose metric `"replaced"` counts the projections.
    """

    def __init__(
        self, model: Any, raster: Raster, pruning: Pruning, start: Start, seed: int, ranks: Ranks
    ) -> None:
        self.model, self.raster, self.pruning = model, raster, pruning
        self.start, self.seed, self.ranks = start, seed, ranks
        self.sizes = round_sizes(pruning, model)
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
        return self.iteration - self.inner.iteration + left * (self.budget + 1) + self.whole

    def step(self) -> Metrics:
        trained = self.inner.done or self.inner.iteration >= self.budget
        if trained and self.round < len(self.sizes):
            size, seed = self.sizes[self.round], self._seed(1)
            replace_weakest(self.pruning, self.model, self.raster, size, seed, self.ranks)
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
        self.round = index
        self.inner = self.start(self.model, self.raster, self._seed(0))
        if isinstance(self.inner, ValidatedFit):
            self.inner.keep_prior()  # the projections are chosen on all the data, held out or not
        self.whole = self.inner.planned  # the steps of a full fit; a round gets `budget`
        self.budget = math.ceil(_BRIEF * self.whole)
        if isinstance(self.inner, Abridgeable) and index < len(self.sizes):
            self.inner.abridge()
            self.budget = self.inner.planned

    def _seed(self, purpose: int) -> int:
        return int(np.random.default_rng([self.seed, self.round, purpose]).integers(2**62))

    def state_dict(self) -> State:
        return {
            "seed": self.seed,
            "iteration": self.iteration,
            "round": self.round,
            "sizes": self.sizes,
            "inner": self.inner.state_dict(),
        }

    def load_state_dict(self, state: State) -> None:
        if state.get("sizes") != self.sizes:
            raise ValueError(
                "This state is from a fit with another prune schedule. Resume with the same one."
            )
        self.seed, self.iteration = state["seed"], state["iteration"]
        weights = read_readout(self.model)
        self._begin(state["round"])  # on the projections that the model has by now
        write_readout(self.model, weights)
        self.inner.load_state_dict(state["inner"])
