"""What `autofit` tried and what it chose."""

from dataclasses import asdict, dataclass
from typing import Any

from rp_torch.optim.algorithm import FitReport


@dataclass(frozen=True)
class Candidate:
    """One model that was tried.

    Attributes:
        name: its family, size and regularization.
        bits_per_pattern: its mean log₂ p of the validation patterns, or None if it has none. For
            a candidate well behind the best, log Z is rough and this errs on the high side.
        stderr: the standard error of that. Most of it is shared by all candidates.
        seconds: the time spent on it.
        rejected: why it could not be chosen whatever its score, or None.
    """

    name: str
    bits_per_pattern: float | None
    stderr: float | None
    seconds: float
    rejected: str | None = None


@dataclass(frozen=True)
class Search:
    """The record that `autofit` leaves on its model as `.search`. `print` it for a table.

    Attributes:
        chosen: the name of the model that was returned.
        fit: how that model's fit ended.
        candidates: all that were tried, in order.
        n_validation_patterns: how many patterns scored them.
        seconds: the time of the whole search, with the last fit.
        message: the outcome in plain words.
    """

    chosen: str
    fit: FitReport
    candidates: tuple[Candidate, ...]
    n_validation_patterns: int
    seconds: float
    message: str

    def to_dict(self) -> dict[str, Any]:
        """The same as plain dictionaries, lists and numbers."""
        return asdict(self) | {"candidates": [asdict(c) for c in self.candidates]}

    def __str__(self) -> str:
        if not self.candidates:
            return self.message
        width = max(len(candidate.name) for candidate in self.candidates)
        lines = [f"{'Candidate':{width}}  {'validation bits':>18}  seconds"]
        for c in self.candidates:
            score = "" if c.stderr is None else f"{c.bits_per_pattern:.3f} ± {c.stderr:.3f}"
            line = f"{c.name:{width}}  {score:>18}  {c.seconds:7.1f}  {c.rejected or ''}"
            lines.append(line.rstrip())
        return "\n".join([*lines, self.message])
