"""Rasters for a Lightning trainer."""

from collections.abc import Iterable, Iterator
from typing import Any

import lightning
from torch import Tensor
from torch.utils.data import DataLoader

from rp_torch.checks import check_count
from rp_torch.data import as_raster


class RasterDataModule(lightning.LightningDataModule):
    """Training and validation patterns: each a `Raster`, tensor or array `[patterns, neurons]`.

    `GradientModule` and `LocalRuleModule` read `train` whole, since their algorithms order and
    share out the patterns themselves. A module of your own gets shuffled batches,
    `uint8 [batch_size, neurons]`. Validation comes in such batches for all, in order.
    """

    def __init__(self, train: Any, validation: Any = None, *, batch_size: int = 1024) -> None:
        super().__init__()
        self.train = as_raster(train)
        self.validation = (
            None if validation is None else as_raster(validation, self.train.n_neurons)
        )
        self.batch_size = check_count("batch_size", batch_size)

    def train_dataloader(self) -> Iterable[Any]:
        module = self.trainer and self.trainer.lightning_module
        if steps := getattr(module, "_epoch_length", None):
            return Steps(steps)
        patterns: Any = self.train.patterns
        return DataLoader(patterns, self.batch_size, shuffle=True)

    def val_dataloader(self) -> Iterable[Tensor]:
        if self.validation is None:
            return iter(())  # Lightning would warn of an empty list
        return Batches(self.validation.patterns, self.batch_size)


class Batches:
    """Slices of the patterns. Every process gets them all, so all log the same metrics."""

    def __init__(self, patterns: Tensor, size: int) -> None:
        self.batches = patterns.split(size)

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[Tensor]:
        return iter(self.batches)


class Steps:
    """One empty batch for each step of an epoch.

    Its place in the data is part of the algorithm's state, so it has none of its own. Saying so
    tells Lightning that a fit may resume in the middle of an epoch.
    """

    def __init__(self, length: int) -> None:
        self.length = length

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[int]:
        return iter(range(self.length))

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass
