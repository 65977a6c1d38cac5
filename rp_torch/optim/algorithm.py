"""What every way of training has in common: options, a state and a step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from torch import nn

from rp_torch.data import Raster
from rp_torch.models.records import FitReport as FitReport
from rp_torch.optim.ranks import Ranks

Metrics = dict[str, float]
State = dict[str, Any]  # tensors and plain values, which load with `weights_only=True`


class Algorithm(Protocol):
    """Trains one model in place, a step at a time."""

    @property
    def iteration(self) -> int:
        """The steps taken so far."""

    @property
    def done(self) -> bool:
        """Whether no step is left to take."""

    @property
    def planned(self) -> int:
        """The number of steps now expected in all. It may grow."""

    def step(self) -> Metrics:
        """Take a step, and return numbers worth logging. Their names may differ between steps."""

    def report(self) -> FitReport:
        """Judge the model as it stands. Whoever drives the steps times them."""

    def state_dict(self) -> State:
        """Tensors and plain values from which, with the model's state, training goes on exactly.

        With several ranks, all must call it together.
        """

    def load_state_dict(self, state: State) -> None: ...


Start = Callable[[Any, Raster, int], Algorithm]  # of a model, a raster and a seed


@dataclass(frozen=True)
class Method:
    """A row of the table of algorithms.

    Attributes:
        name: what the row is called.
        rule: the value of `rp.fit(rule=…)` that it serves.
        applies: whether a model has the capabilities that it needs.
        options: a frozen dataclass of keyword arguments, which checks them.
        start: makes the algorithm from a model, a raster, the options, a seed and the ranks.
        normalizes: whether the fit ends with `rp.normalize`.
        validate: metrics on a validation raster, where a model needs more than batches of patterns.
    """

    name: str
    rule: str
    applies: Callable[[nn.Module], bool]
    options: type
    start: Callable[[Any, Raster, Any, int, Ranks], Algorithm]
    normalizes: bool = True
    validate: Callable[[Any, Raster], Metrics] | None = None
