"""The finished steps of an experiment, on disk, so that an interrupted one need not repeat them.

A seeded experiment asks for the same steps in the same order each time it runs. So it resumes by
running from its start, with `step` handing back what was stored.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import nn

from rp_torch.data import Raster
from rp_torch.data.checksum import checksum
from rp_torch.progress import bar
from rp_torch.storage import atomically

Outcome = TypeVar("Outcome")

_current: ContextVar["Journal | None"] = ContextVar("journal", default=None)


class Journal:
    """While it is entered, steps are stored in `folder` and counted on the terminal.

    Steps that were taken on other `data` are not used.
    """

    def __init__(
        self, folder: Path, data: Sequence[Raster] = (), *, progress: bool = False
    ) -> None:
        self.prefix = "".join(f"{checksum(raster):08x}-" for raster in data)
        self.folder, self.n_steps, self.bar = folder, 0, bar("Experiment", progress)

    def __enter__(self) -> Self:
        self._token = _current.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _current.reset(self._token)
        self.bar.close()

    def take(self, work: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """The next step's tensors and plain values, from its file or else from `work`."""
        path = self.folder / f"{self.prefix}{self.n_steps}.pt"
        self.n_steps += 1
        try:
            values = torch.load(path, weights_only=True)
        except Exception:  # missing or damaged, which only costs time
            values = work()
            with atomically(path) as draft:
                torch.save(values, draft)
        self.bar.update()
        return values


def shows_progress() -> bool:
    """Whether a step that has a progress bar of its own should show it."""
    return (journal := _current.get()) is not None and not journal.bar.disable


def step(kind: type[Outcome], work: Callable[[], Outcome], *trained: nn.Module) -> Outcome:
    """`work()`, which returns a dataclass of this `kind` and may change the models in `trained`.

    It must not draw from a generator that is used outside it. A field that holds a module is not
    stored, and comes back as None.
    """
    if (journal := _current.get()) is None:
        return work()

    def record() -> dict[str, Any]:
        fields = {name: _plain(value) for name, value in vars(work()).items()}
        return {"outcome": fields, "models": [model.state_dict() for model in trained]}

    stored = journal.take(record)
    for model, state in zip(trained, stored["models"], strict=True):
        model.load_state_dict(state)
    return kind(**stored["outcome"])


def _plain(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    return None if isinstance(value, nn.Module) else value
