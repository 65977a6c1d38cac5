"""A module's arguments as plain values, from which `load_from_checkpoint` makes it again."""

import dataclasses
import warnings
from collections.abc import Mapping

import numpy as np
import torch
from torch import nn

from rp_torch import contract, storage
from rp_torch.errors import ArgumentError
from rp_torch.optim import Pruning
from rp_torch.optim.algorithm import State


def plain(value: object) -> object:
    """`value` in types that `torch.load(weights_only=True)` accepts."""
    if isinstance(value, nn.Module):
        dtype = str(contract.like(value).dtype).removeprefix("torch.")
        return {"description": storage.describe(value), "dtype": dtype}
    if isinstance(value, Pruning):
        value = dataclasses.asdict(value)
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def rebuild_model(saved: State) -> nn.Module:
    """The model that `plain` described, ready for its state."""
    if "settings" not in saved["description"]:
        raise ArgumentError(
            f"This checkpoint holds a {saved['description']['class']}, which a file cannot "
            "rebuild. Pass a new instance of it: load_from_checkpoint(path, model=...).",
            "model",
        )
    with warnings.catch_warnings(action="ignore"):  # they concern a state about to go
        return storage.build(saved["description"]).to(getattr(torch, saved["dtype"]))
