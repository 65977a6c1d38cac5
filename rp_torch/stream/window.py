"""As much of a stream's past as the drives read."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from rp_torch.contract import like
from rp_torch.errors import ArgumentError
from rp_torch.models.drives.base import Context, Drive
from rp_torch.nn.arrays import full_precision
from rp_torch.optim.algorithm import State

_CHECKED = 256  # bins, whose covariates the drives check together


class Window:
    """The last bins of a segment, and the logits that drives in eval mode give the newest.

    The bins fill arrays of a fixed length. When those are full, the drives check the covariates,
    and the bins that they still need move to the front.
    """

    def __init__(self, drives: Sequence[Drive], counts: bool) -> None:
        self._names = tuple(dict.fromkeys(name for drive in drives for name in drive.covariates))
        self._drives, self._has_counts = drives, counts
        self._reach = max((max(d.reach, *d.covariate_lags) for d in drives), default=0)
        self._depth = np.zeros(self._reach + _CHECKED, np.int64)
        self._arrays: list[np.ndarray] = []  # patterns, counts, and each covariate
        self._size, self._next_depth, self._is_new = 0, 0, True

    def reset(self) -> None:
        self._next_depth = 0

    def logits(self, spikes: np.ndarray, covariates: Mapping[str, ArrayLike]) -> Tensor:
        """Those of a new bin, `float64 [1, neurons]`. It joins the past only on `advance`."""
        if self._size == len(self._depth):
            for array in (self._depth, *self._arrays):
                array[: self._reach] = array[_CHECKED:]
            self._size = self._reach
        values = [
            (spikes > 0).view(np.uint8),
            spikes,
            *(_value(n, covariates) for n in self._names),
        ]
        row = self._size
        if self._is_new:
            self._arrays = [np.zeros((len(self._depth), *v.shape), v.dtype) for v in values]
        names = ("the pattern", "the pattern", *self._names)
        self._arrays = [_put(*each, row) for each in zip(self._arrays, values, names, strict=True)]
        self._depth[row] = self._next_depth
        patterns, counts, *rest = (array[: row + 1] for array in self._arrays)
        named = dict(zip(self._names, rest, strict=True))
        context = Context(
            patterns, self._depth[: row + 1], named, counts if self._has_counts else None
        )
        for drive in self._drives if self._is_new or row + 1 == len(self._depth) else ():
            drive.check(context)
        logits = torch.from_numpy(np.zeros((1, len(spikes))))
        if self._drives:
            with full_precision(like(self._drives[0])):
                logits += context.logits(self._drives, np.array([row])).cpu()
        if not np.isfinite(logits.numpy()).all():
            raise ValueError("The drives give NaN or infinite logits. Check their weights.")
        return logits

    def advance(self) -> None:
        self._size, self._is_new = self._size + 1, False
        self._next_depth = min(self._next_depth + 1, self._reach)

    def state_dict(self) -> State:
        return {
            "arrays": [(array.tolist(), array.dtype.str) for array in (self._depth, *self._arrays)],
            "position": [self._size, self._next_depth, self._is_new],
        }

    def load_state_dict(self, state: State) -> None:
        self._depth, *self._arrays = (np.array(*array) for array in state["arrays"])
        self._size, self._next_depth, self._is_new = state["position"]


def _value(name: str, covariates: Mapping[str, ArrayLike]) -> np.ndarray:
    if name not in covariates:
        raise ArgumentError(
            f"The model needs the covariate {name!r}. Give its value in this bin: "
            f"stream.step(pattern, {name}=value).",
            name,
        )
    given = covariates[name]
    value = given.numpy(force=True) if isinstance(given, Tensor) else np.asarray(given)
    if value.dtype.kind not in "biufU" or (
        value.dtype.kind == "f" and not np.isfinite(value).all()
    ):
        raise ArgumentError(
            f"Expected finite numbers or a name for {name!r}, got {given!r:.60}. Leave such a bin "
            "out, and call stream.reset() to mark the gap.",
            name,
        )
    return value


def _put(array: np.ndarray, value: np.ndarray, name: str, row: int) -> np.ndarray:
    """`array` with `value` in a row, and of a wider type if the value needs one."""
    if value.shape != array.shape[1:] or (value.dtype.kind == "U") != (array.dtype.kind == "U"):
        raise ValueError(
            f"Expected {name} to be of the shape and kind that it had before, such as "
            f"{array[0].tolist()!r:.60}, got {value.tolist()!r:.60}."
        )
    array = array.astype(np.promote_types(array.dtype, value.dtype), copy=False)
    array[row] = value
    return array
