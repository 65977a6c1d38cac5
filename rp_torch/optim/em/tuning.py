"""The record of a mixture's validation fit, and the rules that tune and stop it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from rp_torch.optim.search import GridSearch, best_of

_SHRINKAGES = (0.1, 10_000.0)  # the range searched
_PATIENCE = 3  # epochs
_TOLERANCE = 1e-3  # a score that grows by a smaller share of itself has not grown


@dataclass
class Recipe:
    """A validation fit at one temperature. Epoch e uses `shrinkages[e]` and scores `scores[e]`.

    A score is the gain over independent neurons, in nats per held-out pattern.
    """

    temperature: float
    shrinkages: list[float]  # one more than there are epochs: each is the best after the one before
    scores: list[float] = field(default_factory=list)
    finished: bool = False

    def has_stalled(self, record: float) -> bool:
        """Whether it has stopped improving, or would need over ten epochs to reach `record`."""
        earlier, recent = self.scores[:-_PATIENCE], self.scores[-2:]
        if earlier and not beats(max(self.scores), max(earlier)):
            return True
        return len(recent) == 2 and max(self.scores) + 10 * max(recent[1] - recent[0], 0) < record

    @property
    def n_epochs(self) -> int:
        return int(np.argmax(self.scores)) + 1

    def next_shrinkage(self, score: Callable[[float], float]) -> float:
        """Halve or double the last shrinkage for as long as the score rises."""
        (lowest, highest), last = _SHRINKAGES, self.shrinkages[-1]
        grid = [last * 2.0**power for power in range(17, -18, -1)]
        return best_of(GridSearch([s for s in grid if lowest <= s <= highest], last).run(score))


def beats(score: float, other: float) -> bool:
    return score > other + _TOLERANCE * max(other, 0.1)
