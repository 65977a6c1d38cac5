"""The processes that share one fit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rp_torch.checks import check_count


@dataclass(frozen=True)
class Ranks:
    """This process's place among `size`, and `sum`, which adds an array over all of them."""

    rank: int = 0
    size: int = 1
    sum: Callable[[np.ndarray], np.ndarray] = np.asarray

    def share(self, n_items: int) -> slice:
        """This rank's part of `range(n_items)`."""
        return slice(n_items * self.rank // self.size, n_items * (self.rank + 1) // self.size)

    def gather(self, array: np.ndarray) -> np.ndarray:
        """Every rank's array, stacked in the order of the ranks."""
        stack = np.zeros((self.size, *array.shape), array.dtype)
        stack[self.rank] = array
        return self.sum(stack).astype(array.dtype)

    def agree_on_seed(self, seed: int | None) -> int:
        """`seed`, or for None a fresh one that all ranks share."""
        if seed is not None:
            return check_count("seed", seed, minimum=0)
        return int(self.gather(np.random.default_rng().integers(2**62, size=1))[0, 0])


ALONE = Ranks()
