"""The search that picks a penalty, a resolution or a size from held-out scores."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class GridSearch:
    """Hill climbing on an ordered grid, for a score that has one maximum.

    From `start` it moves towards the end of the grid for as long as the score rises. If the first
    step does not raise the score, it moves towards the beginning instead. It keeps no state, so a
    fit that stores its scores can resume.

    Attributes:
        grid: the values, in rising or falling order.
        start: the value that is scored first.
        min_gain: once three values are scored, a step that gains less than this is the last.
        target: a score to beat, such as another model's. The search gives up when its last step
            shows that this is out of reach.
    """

    grid: Sequence[float]
    start: float
    min_gain: float = 0.0
    target: float = -math.inf

    def next(self, scores: Mapping[float, float]) -> float | None:
        """The value to score next, given the scores so far, or None if the search has ended."""
        if self.start not in scores:
            return self.start
        at, n_scored = self.grid.index(self.start), 1
        best = first = scores[self.start]
        for side in (self.grid[at + 1 :], self.grid[:at][::-1]):
            gain = 0.0
            for value in side:
                if value not in scores:
                    return value
                gain, n_scored = scores[value] - best, n_scored + 1
                if not gain > 0:
                    break
                best = scores[value]
                if (n_scored > 2 and gain < self.min_gain) or best + 3 * gain < self.target:
                    break
            # A step the other way may gain what this one lost, but hardly more.
            if best > first or (side and first - gain < self.target):
                break
        return None

    def run(self, score: Callable[[float], float]) -> dict[float, float]:
        """Searches to the end. Returns the score of each value that was tried, in order."""
        scores: dict[float, float] = {}
        while (value := self.next(scores)) is not None:
            scores[value] = score(value)
        return scores


def best_of(scores: Mapping[float, float]) -> float:
    """The value with the highest score, or the first that was tried of several such."""
    return max(scores, key=scores.__getitem__)


def peak_of(scores: Mapping[float, float]) -> float:
    """The best value of a geometric grid, refined by a parabola through it and its neighbours."""
    values, best = sorted(scores), best_of(scores)
    at = values.index(best)
    if not 0 < at < len(values) - 1:
        return best
    below, above = (scores[best] - scores[values[k]] for k in (at - 1, at + 1))
    if not 0 < below + above < math.inf:
        return best
    return best * (values[at + 1] / best) ** ((below - above) / (below + above) / 2)
