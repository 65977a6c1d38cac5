"""A checkpoint that survives being killed at any moment."""

import os
import signal
import threading
import time
from pathlib import Path
from typing import Any

import numpy as np
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint

from rp_torch.checks import check_positive
from rp_torch.training.distributed import ranks_of


class Interrupted(SystemExit):
    """Ctrl-C or SIGTERM stopped a fit after its checkpoint was saved. The message says where."""


class ResumeCheckpoint(Checkpoint):
    """Keep one file from which `trainer.fit(..., ckpt_path=path)` goes on exactly.

    It is written every `every_seconds`, at the end of training, and on Ctrl-C or SIGTERM. Those
    two wait for the current step, since half a step cannot be resumed, and then raise
    `Interrupted`. A second Ctrl-C does not wait. submitit's handler for a job that is out of time
    runs after a save too; where there is one, SIGTERM only saves, and the fit goes on until then.
    """

    def __init__(self, path: str | os.PathLike[str], *, every_seconds: float = 30) -> None:
        self.path = Path(path)
        self.every_seconds = check_positive("every_seconds", every_seconds)
        self._handlers: dict[signal.Signals, Any] = {}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._saved_at = time.monotonic()
        self._signals: set[int] = set()
        self._requeues = bool(_requeue_signals())
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM, *_requeue_signals()):
                self._handlers[number] = signal.signal(number, self._on_signal)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: object) -> None:
        if getattr(pl_module, "is_ending", False):  # log Z comes next, which Ctrl-C need not await
            self.on_train_end(trainer, pl_module)
        else:
            self._check(trainer, due=time.monotonic() - self._saved_at >= self.every_seconds)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._restore_handlers()
        self._check(trainer, due=True)

    def on_exception(self, *_: object) -> None:
        self._restore_handlers()

    def _check(self, trainer: Trainer, *, due: bool) -> None:
        # Saving gathers every rank's chains, so all must decide alike.
        received = set(self._signals)
        ending = received - {signal.SIGTERM} if self._requeues else received
        due, stop = ranks_of(trainer).sum(np.array([due or bool(received), len(ending)], int))
        if due or stop:
            self._save(trainer)
        if received and not stop:
            self._signals -= received
        if stop:
            self._restore_handlers()
            for number in self._signals.intersection(_requeue_signals()):
                signal.raise_signal(number)
            raise Interrupted(f"Interrupted. To go on, fit with ckpt_path={str(self.path)!r}.")

    def _on_signal(self, number: int, _: object) -> None:
        self._signals.add(number)
        if number != signal.SIGTERM or not self._requeues:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def _restore_handlers(self) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())

    def _save(self, trainer: Trainer) -> None:
        # Lightning drafts a checkpoint in the system's temporary folder. From another disk, the
        # move that follows is a copy, which can be cut short; a rename within a folder cannot.
        draft = self.path.with_name(f".{self.path.name}.tmp")
        trainer.save_checkpoint(draft, weights_only=False)
        if trainer.is_global_zero:
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            draft.replace(self.path)
        self._saved_at = time.monotonic()


def _requeue_signals() -> list[signal.Signals]:
    """SIGUSR2 if something handles it, as submitit does to queue its job again."""
    number = getattr(signal, "SIGUSR2", None)
    return [number] if number and callable(signal.getsignal(number)) else []
