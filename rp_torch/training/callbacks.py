"""Callbacks for pruning, the progress bar and TensorBoard."""

from typing import cast

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger

from rp_torch.optim import Pruning, loop
from rp_torch.training.modules import FitModule


class PruningCallback(Callback):
    """Replace projections during the fit, on the schedule of an `rp.optim.Pruning`.

    A step that replaces some logs their number as `replaced`.
    """

    def __init__(self, schedule: Pruning) -> None:
        self.schedule = schedule

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        cast(FitModule, pl_module).options["prune"] = self.schedule


class ReadoutHistogram(Callback):
    """Send a histogram of each of the model's parameters to TensorBoard after every epoch."""

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = cast(FitModule, pl_module)
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                for name, values in module.model.named_parameters():
                    logger.experiment.add_histogram(name, values, module.algorithm.iteration)


class FitProgressBar(ProgressBar):
    """One bar for the whole fit, in place of one for each epoch. It shows only on a terminal."""

    def __init__(self) -> None:
        super().__init__()
        self._enabled = True
        self._bar: loop.ProgressBar | None = None

    def enable(self) -> None:
        self._enabled = True

    def disable(self) -> None:
        self._enabled = False

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._module = cast(FitModule, pl_module)
        self._bar = loop.ProgressBar(self._module.loop, None if self._enabled else False)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: object) -> None:
        assert self._bar is not None
        self._bar(self._module.loop, self._module.metrics)

    def on_train_end(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def on_exception(self, *_: object) -> None:
        self.on_train_end()
