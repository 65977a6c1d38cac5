"""The processes that share one fit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rp_torch import seeding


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
        """`seed`, or for None a draw from the first rank's torch generator."""
        mine = seeding.resolve(seed)
        return mine if seed is not None else int(self.gather(np.array([mine]))[0, 0])


ALONE = Ranks()
