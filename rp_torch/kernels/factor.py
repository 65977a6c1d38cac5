"""A positive semi-definite matrix that is held as RᵀR, and applied in one pass over R."""

import numpy as np

from rp_torch.kernels import bits
from rp_torch.kernels.lanes import LANES, aligned, full, load, store, total
from rp_torch.kernels.runtime import in_parallel, kernel

_GROUPS = 8  # of rows, each summed apart, so that the result is the same on any number of threads


class Factor:
    """`rows [rank, size]` as R. If it is lower `triangular`, the zeros are never read."""

    def __init__(self, rows: np.ndarray, *, triangular: bool = False) -> None:
        self.rows, self.size = bits.padded(rows), rows.shape[1]
        lengths = np.arange(1, len(rows) + 1) if triangular else np.full(len(rows), self.size)
        self.widths = -(-lengths // LANES)
        self.vector = aligned(self.rows.shape[1:], np.float32)
        self.sums = aligned((_GROUPS, len(self.vector)), np.float32)

    def gram_times(self, vector: np.ndarray) -> np.ndarray:
        """RᵀR @ vector: `[size]` → `float32 [size]`."""
        self.vector[: self.size] = vector
        self.sums.fill(0)

        def work(part: slice) -> None:
            _gram_times(self.rows, self.widths, self.vector, part.start, part.stop, self.sums)

        if self.rows.size < 2**18:  # too little work for threads
            work(slice(0, _GROUPS))
        else:
            in_parallel(work, _GROUPS)
        return self.sums.sum(0)[: self.size]


@kernel
def _gram_times(
    rows: np.ndarray,
    widths: np.ndarray,
    vector: np.ndarray,
    start: int,
    stop: int,
    sums: np.ndarray,
) -> None:
    for group in range(start, stop):
        out = sums[group]
        for index in range(group, len(rows), len(sums)):
            row, products = rows[index], full(np.float32(0))
            for k in range(widths[index]):
                products += load(row, k) * load(vector, k)
            overlap = total(products)
            for k in range(widths[index]):  # the row is still in the cache
                store(out, k, load(out, k) + load(row, k) * overlap)
