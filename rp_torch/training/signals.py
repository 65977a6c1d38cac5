"""Signals that ask for a checkpoint wait until the current step has ended."""

import signal
import threading
from collections.abc import Callable

import numpy as np
from lightning import Trainer

from rp_torch.training.checkpoint import ResumeCheckpoint
from rp_torch.training.distributed import ranks_of


class HeldSignals:
    """Postpones the handlers with which a cluster's job is saved and queued again.

    Python runs a handler between any two lines, and a checkpoint of half a step does not resume to
    the same result. Lightning puts every handler back if the fit ends with an exception.
    """

    def __init__(self) -> None:
        self._handlers: dict[int, Callable[..., object]] = {}
        self._received: set[int] = set()

    def hold(self, trainer: Trainer) -> None:
        if threading.current_thread() is not threading.main_thread():
            return
        cluster = trainer._accelerator_connector.cluster_environment  # noqa: SLF001 (no public name)
        numbers = {getattr(signal, name, 0) for name in ("SIGUSR1", "SIGUSR2")}
        for number in sorted(filter(None, numbers | {getattr(cluster, "requeue_signal", 0)})):
            handler = signal.getsignal(number)
            waits = isinstance(getattr(handler, "__self__", None), ResumeCheckpoint)
            if callable(handler) and not waits:
                self._handlers[number] = handler
                signal.signal(number, self._note)

    def deliver(self, trainer: Trainer) -> None:
        """Run the handlers of the signals that any rank has received, since all must save."""
        if not self._handlers:
            return
        received = np.array([number in self._received for number in self._handlers], int)
        counts = ranks_of(trainer).sum(received)
        for (number, handler), count in zip(self._handlers.items(), counts, strict=True):
            if count:
                handler(number, None)
                self._received.discard(number)

    def release(self, trainer: Trainer) -> None:
        self.deliver(trainer)
        while self._handlers:
            signal.signal(*self._handlers.popitem())

    def _note(self, number: int, _: object) -> None:
        self._received.add(number)
