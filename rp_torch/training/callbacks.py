"""Callbacks for pruning, the progress bar and TensorBoard."""

from typing import Any

import lightning
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger

from rp_torch.optim import loop


class PruningCallback(lightning.Callback):
    """Replace projections during the fit, on the schedule of an `rp.optim.Pruning`.

    A step that replaces some logs their number as `replaced`.
    """

    def __init__(self, schedule: Any) -> None:
        self.schedule = schedule

    def setup(self, trainer: lightning.Trainer, pl_module: Any, stage: str) -> None:
        pl_module.options["prune"] = self.schedule


class ReadoutHistogram(lightning.Callback):
    """Send a histogram of each of the model's parameters to TensorBoard after every epoch."""

    def on_train_epoch_end(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                for name, values in pl_module.model.named_parameters():
                    logger.experiment.add_histogram(name, values, pl_module.algorithm.iteration)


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

    def on_train_start(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        self._bar = loop.ProgressBar(pl_module.loop, None if self._enabled else False)

    def on_train_batch_end(self, trainer: lightning.Trainer, pl_module: Any, *_: Any) -> None:
        assert self._bar is not None
        self._bar(pl_module.loop, pl_module.metrics)

    def on_train_end(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()
