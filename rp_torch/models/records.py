"""How a fit ended, and what `autofit` tried and chose: plain records that a model may carry."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any, Self


@dataclass(frozen=True)
class FitReport:
    """How a fit ended.

    Attributes:
        converged: whether it met its criterion.
        iterations: the steps taken.
        rms_error: the root mean square of the features' errors: the gap between a feature's mean
            in the model and in the data, in sampling standard deviations. A penalty holds that gap
            open on purpose, and the part that it accounts for is not counted.
        max_error: the largest of those errors.
        seconds: the time spent training, without the normalization that follows.
        message: the outcome in plain words; if the fit did not converge, what to do next.
        penalties: the strength of each penalty that the fit used, by the name of what it acts on.
    """

    converged: bool
    iterations: int
    rms_error: float
    max_error: float
    seconds: float = 0.0
    message: str = ""
    penalties: dict[str, float] = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class Candidate:
    """One model that was tried.

    Attributes:
        name: its family, size and regularization.
        bits_per_pattern: its mean log₂ p of the validation patterns, or None if it has none. For
            a candidate far from the best before it, this rests on the first of the fifths, and for
            one behind it on a rough log Z.
        stderr: the standard error of that. Most of it is shared by all candidates.
        seconds: the time spent on it.
        rejected: why it was not chosen whatever its score, or None.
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
        """Returns the same as plain dictionaries, lists and numbers."""
        return json.loads(json.dumps(asdict(self), default=lambda number: number.item()))

    @classmethod
    def from_dict(cls, plain: dict[str, Any]) -> Self:
        """Returns the record of which `to_dict` gave `plain`."""
        candidates = tuple(Candidate(**candidate) for candidate in plain["candidates"])
        built: dict[str, Any] = {"fit": FitReport(**plain["fit"]), "candidates": candidates}
        return cls(**plain | built)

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
