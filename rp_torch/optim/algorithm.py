"""What every way of training has in common. `rp.fit` and Lightning both drive it."""

from dataclasses import dataclass
from typing import Any, Protocol


@dataclass(frozen=True)
class FitReport:
    """How a fit ended.

    Attributes:
        converged: whether it met its criterion.
        iterations: the steps taken.
        rms_error: the root mean square of the features' errors: the gap between a feature's mean
            in the model and in the data, in sampling standard deviations.
        max_error: the largest of those errors.
        seconds: the time spent training, without the normalization that follows.
        message: the outcome in plain words; if the fit did not converge, what to do next.
    """

    converged: bool
    iterations: int
    rms_error: float
    max_error: float
    seconds: float = 0.0
    message: str = ""


class Algorithm(Protocol):
    """Trains one model in place, a step at a time."""

    iteration: int

    @property
    def done(self) -> bool:
        """Whether no step is left to take."""

    @property
    def planned(self) -> int:
        """The number of steps now expected in all. It may grow."""

    def step(self) -> dict[str, float]:
        """Take a step, and return numbers worth logging. Their names may differ between steps."""

    def report(self) -> FitReport:
        """Judge the model as it stands. Whoever drives the steps times them."""

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values from which, with the model's state, training goes on exactly.

        With several ranks, all must call it together.
        """

    def load_state_dict(self, state: dict[str, Any]) -> None: ...
