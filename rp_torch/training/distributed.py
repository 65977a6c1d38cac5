"""A trainer's processes, as the algorithms see them."""

import lightning
import numpy as np
import torch
from torch import nn

from rp_torch.data import Raster
from rp_torch.data.checksum import checksum
from rp_torch.optim.ranks import ALONE, Ranks


def ranks_of(trainer: lightning.Trainer) -> Ranks:
    """The ranks over which an algorithm sums its statistics. There are no gradients to reduce."""
    if trainer.world_size == 1:
        return ALONE

    def total(array: np.ndarray) -> np.ndarray:
        array = np.asarray(array)
        # Backends cannot add booleans or wide unsigned integers. As int64 they keep their bits.
        wide = array.astype(np.float64 if array.dtype.kind == "f" else np.int64, order="C")
        tensor = torch.from_numpy(wide).to(trainer.strategy.root_device)
        return trainer.strategy.reduce(tensor, reduce_op="sum").cpu().numpy().astype(array.dtype)

    return Ranks(trainer.global_rank, trainer.world_size, total)


def agree(trainer: lightning.Trainer, model: nn.Module, raster: Raster) -> None:
    """Give every rank the first one's model, and refuse ranks that hold different data.

    DDP's own copying is not enough: unseeded projections differ even in their buffers' sizes.
    """
    if trainer.world_size == 1:
        return
    model.load_state_dict(trainer.strategy.broadcast(model.state_dict()))
    if np.ptp(ranks_of(trainer).gather(np.array([checksum(raster)]))):
        raise ValueError(
            "The processes hold different training patterns. Give each the whole raster, and "
            "pass a seed to split."
        )
