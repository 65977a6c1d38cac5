"""When a likelihood counts as maximized, and the verdict in words."""

import math
from typing import NamedTuple

import numpy as np

from rp_torch.optim.algorithm import FitReport
from rp_torch.sampling.mixing import MAX_SPACING

CRITERIA = ("default", "paper")


class Errors(NamedTuple):
    """The root mean square and the largest of the gradient's entries, in sampling SDs."""

    rms: float
    largest: float

    @classmethod
    def of(cls, errors: np.ndarray) -> "Errors":
        return cls(float(np.sqrt(np.mean(errors**2))), float(np.abs(errors).max()))


class Criterion:
    """Errors of at most 1 in root mean square, and none larger than chance gives among `size`.

    The `"paper"` criterion holds every one to 1. `subject` is what a report calls the errors.
    """

    def __init__(self, size: int, name: str = "default", subject: str = "feature errors") -> None:
        by_chance = 1 + math.sqrt(2 * math.log(size))
        self.largest, self.subject = 1.0 if name == "paper" else by_chance, subject
        # How many times more sampling it takes to bring the largest error within that bound.
        self.strictness = (by_chance / self.largest) ** 2

    def excess(self, errors: Errors) -> float:
        """The larger of the two errors, each as a multiple of its limit."""
        return max(errors.rms, errors.largest / self.largest)

    def accepts(self, errors: Errors | None) -> bool:
        return errors is not None and self.excess(errors) <= 1

    def report(
        self, iterations: int, errors: Errors, l2: dict[str, float], *, stuck: bool = False
    ) -> FitReport:
        facts = (
            f"in {iterations:,} steps: {self.subject} are {errors.rms:.2f} SD on average (limit 1) "
            f"and {errors.largest:.1f} at most (limit {self.largest:.1f})."
        )
        converged = False
        if not self.accepts(errors):
            message = f"The fit did not converge {facts} Raise max_iterations, or l2."
        elif stuck:
            message = (
                f"The fit cannot be verified: its chains stay where they are for over "
                f"{MAX_SPACING:,} sweeps. Remove duplicate neurons, or raise l2."
            )
        else:
            converged, message = True, f"The fit converged {facts} {describe_prior(l2)}"
        return FitReport(converged, iterations, *errors, message=message, penalties=dict(l2))


def describe_prior(l2: dict[str, float]) -> str:
    """A sentence that states the prior's strengths."""
    if not any(l2.values()):
        return "There is no prior (l2 = 0)."
    listed = ", ".join(f"{strength:.3g} on {kind}" for kind, strength in l2.items())
    return (
        f"The errors include the pull of the prior (l2 = {listed}), so they do not show how much "
        "it shrinks the weights."
    )
