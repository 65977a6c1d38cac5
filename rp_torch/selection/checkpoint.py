"""The scores and fits that a search has so far, kept in a file from which it can go on."""

import copy
import os
import zlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import torch

from rp_torch.data import Raster
from rp_torch.errors import ArgumentError
from rp_torch.models.records import Candidate
from rp_torch.optim.algorithm import State
from rp_torch.optim.loop import Loop
from rp_torch.storage import atomically

_FORMAT, _VERSION = "rp-torch search", 1


@dataclass
class Outcome:
    """A candidate's result.

    Attributes:
        bits: log₂ p of each validation pattern, or None if the candidate cannot be chosen.
        refit_seconds: about how long a fit to all the patterns takes; of a mixture, for each team.
        tuned: the arguments of `Loop` that take a mixture's fit on from its pilots.
    """

    candidate: Candidate
    bits: np.ndarray | None = None
    refit_seconds: float = 0.0
    tuned: State | None = None


class Checkpoint:
    """Outcomes and fits by name. Those of other data or another seed are forgotten.

    `context` is whatever else of the raster the candidates read.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        raster: Raster,
        seed: int | None,
        context: Sequence[np.ndarray] = (),
    ) -> None:
        self.path = None if path is None else Path(path).expanduser()
        self.seed = seed
        self.outcomes: dict[str, Outcome] = {}
        self.fits: dict[str, tuple[State, State]] = {}  # the states of a model and of its loop
        if self.path is None:
            return
        names = [None if part is None else part.tolist() for part in (raster.trials, raster.labels)]
        self.checksum = zlib.crc32(repr(names).encode(), zlib.crc32(raster.patterns.numpy().data))
        for values in context:
            self.checksum = zlib.crc32(values.tobytes(), self.checksum)
        if not self.path.exists():
            return
        content = _read(self.path)
        same = (content["version"], content["checksum"]) == (_VERSION, self.checksum)
        if same and seed in (None, content["seed"]):
            self.seed, self.fits = content["seed"], content["fits"]
            for candidate, bits, *rest in content["outcomes"]:
                outcome = Outcome(
                    Candidate(**candidate), None if bits is None else bits.numpy(), *rest
                )
                self.outcomes[outcome.candidate.name] = outcome

    def add(self, outcome: Outcome) -> None:
        self.outcomes[outcome.candidate.name] = outcome
        self._write()

    def keep(self, name: str, loop: Loop) -> None:
        """Store a fit as it stands, finished or not."""
        if self.path is not None:
            self.fits[name] = copy.deepcopy(loop.model.state_dict()), loop.state_dict()
            self._write()

    def _write(self) -> None:
        if self.path is None:
            return
        outcomes = [
            (
                asdict(o.candidate),
                None if o.bits is None else torch.tensor(o.bits),
                o.refit_seconds,
                o.tuned,
            )
            for o in self.outcomes.values()
        ]
        header = {
            "format": _FORMAT,
            "version": _VERSION,
            "checksum": self.checksum,
            "seed": self.seed,
        }
        with atomically(self.path) as draft, draft.open("wb") as file:
            torch.save(header | {"outcomes": outcomes, "fits": self.fits}, file)


def _read(path: Path) -> State:
    problem = ArgumentError(
        f"{path} is damaged or is not a checkpoint of autofit. Delete it to search from the start, "
        "or name another file.",
        "checkpoint",
    )
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged file can trip the reader in a dozen ways
        raise problem from error
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise problem
    return content
