"""Between the arrays that a fit works with and the tensors that a checkpoint may hold."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from rp_torch.optim.algorithm import State


def to_tensors(state: State) -> State:
    return _convert(state, np.ndarray, torch.tensor)


def to_arrays(state: State) -> State:
    return _convert(state, torch.Tensor, lambda tensor: tensor.numpy(force=True).copy())


def _convert(value: Any, kind: type, convert: Callable[[Any], object]) -> Any:
    if isinstance(value, dict):
        return {key: _convert(item, kind, convert) for key, item in value.items()}
    if isinstance(value, list):
        return [_convert(item, kind, convert) for item in value]
    return convert(value) if isinstance(value, kind) else value
