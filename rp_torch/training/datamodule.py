"""Rasters for a Lightning trainer."""

from collections.abc import Iterable, Iterator, Sequence
from typing import cast

import lightning
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from rp_torch import contract
from rp_torch.checks import check_count
from rp_torch.contract.matching import Patterns
from rp_torch.data import Raster, as_raster
from rp_torch.errors import ArgumentError
from rp_torch.training.loaders import Steps
from rp_torch.training.modules import FitModule


class RasterDataModule(lightning.LightningDataModule):
    """Patterns for a trainer: each part a `Raster`, tensor or array `[patterns, neurons]`.

    `GradientModule` and `LocalRuleModule` read `train` whole, since their algorithms order and
    share out the patterns themselves. A module of your own gets shuffled batches,
    `uint8 [batch_size, neurons]`. The other parts come in such batches for all, in order, with
    named units matched. `trainer.test` and `trainer.predict` take `test`, or else `validation`.
    """

    def __init__(
        self,
        train: Patterns,
        validation: Patterns | None = None,
        test: Patterns | None = None,
        *,
        batch_size: int = 1024,
    ) -> None:
        super().__init__()
        self.train = as_raster(train)
        self.validation, self.test = (
            None if part is None else as_raster(part) for part in (validation, test)
        )
        for part in (self.validation, self.test):
            if part is not None and not (part.has_unit_names and self.train.has_unit_names):
                as_raster(part, self.train.n_neurons)
        self.batch_size = check_count("batch_size", batch_size)

    def train_dataloader(self) -> Steps | DataLoader[Tensor]:
        if self._module is not None:
            return Steps(self.train, self._module.steps_per_epoch)
        return DataLoader(cast(Dataset[Tensor], self.train.patterns), self.batch_size, shuffle=True)

    def val_dataloader(self) -> Iterable[Tensor | Raster]:
        # Lightning would warn of an empty list.
        return iter(()) if self.validation is None else self._batches(self.validation)

    def test_dataloader(self) -> Iterable[Tensor | Raster]:
        if (held_out := self.validation if self.test is None else self.test) is None:
            raise ArgumentError(
                "There are no held-out patterns. Pass RasterDataModule(train, test=...).", "test"
            )
        return self._batches(held_out)

    def predict_dataloader(self) -> Iterable[Tensor | Raster]:
        only_train = self.validation is None and self.test is None
        return self._batches(self.train) if only_train else self.test_dataloader()

    @property
    def _module(self) -> FitModule | None:
        module = self.trainer and self.trainer.lightning_module
        return module if isinstance(module, FitModule) else None

    def _batches(self, raster: Raster) -> "Batches":
        module = self._module
        if module is not None:
            raster = contract.matched(module.model, raster)
            if module.method.validate:  # the model reads the past or covariates too
                return Batches([raster])
        elif raster.has_unit_names and self.train.has_unit_names:
            raster = contract.matched(self.train, raster)
        return Batches(raster.patterns.split(self.batch_size))


class Batches:
    """Slices of the patterns. Every process gets them all, so all log the same metrics."""

    def __init__(self, batches: Sequence[Tensor | Raster]) -> None:
        self.batches = batches

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[Tensor | Raster]:
        return iter(self.batches)
