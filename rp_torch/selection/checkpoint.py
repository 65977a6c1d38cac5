"""The scores and fits that a search has so far, kept in a file from which it can go on."""

import copy
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import torch

from rp_torch.data import Raster
from rp_torch.data.checksum import checksum
from rp_torch.data.folds import has_overlap
from rp_torch.errors import ArgumentError
from rp_torch.models.records import Candidate
from rp_torch.optim.algorithm import Metrics, State
from rp_torch.optim.loop import Callback, Loop
from rp_torch.optim.ranks import ALONE
from rp_torch.storage import atomically

_FORMAT, _VERSION = "rp-torch search", 1
_EVERY_SECONDS = 30.0  # between the writes of a fit in progress


@dataclass
class Outcome:
    """A candidate's result.

    Attributes:
        bits: log₂ p of each validation pattern, or None if the candidate cannot be chosen.
        refit_seconds: about how long a fit to all the patterns takes; of a mixture, for each team.
        tuned: the arguments of `Loop` that go on from a mixture's validation fits.
        normalizer_error: the error that log Z gives the mean of `bits`.
    """

    candidate: Candidate
    bits: np.ndarray | None = None
    refit_seconds: float = 0.0
    tuned: State | None = None
    normalizer_error: float = 0.0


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
        self.outcomes: dict[str, Outcome] = {}
        self.fits: dict[str, tuple[State, State]] = {}  # the states of a model and of its loop
        if self.path is not None:
            names = [None if a is None else a.tolist() for a in (raster.trials, raster.labels)]
            # Where patterns overlap, the folds depend on their times.
            clock = [raster.positions if raster.times is None else raster.times]
            self.checksum = checksum(raster, repr(names), *context, *clock * has_overlap(raster))
            if self.path.exists():
                seed = self._read(self.path, seed)
        self.seed = ALONE.agree_on_seed(seed)

    def add(self, outcome: Outcome) -> None:
        self.outcomes[outcome.candidate.name] = outcome
        self._write()

    def keeper(self, name: str, loop: Loop) -> Callback:
        """A callback that stores a fit now and then, and at its end."""
        kept_at = loop.seconds

        def keep(loop: Loop, _: Metrics) -> None:
            nonlocal kept_at
            if self.path and (loop.algorithm.done or loop.seconds >= kept_at + _EVERY_SECONDS):
                self.fits[name] = copy.deepcopy(loop.model.state_dict()), loop.state_dict()
                kept_at = loop.seconds
                self._write()

        return keep

    def _write(self) -> None:
        if self.path is None:
            return
        outcomes = []
        for outcome in self.outcomes.values():
            candidate, bits, *rest = vars(outcome).values()
            bits = None if bits is None else torch.tensor(bits, device="cpu")
            outcomes.append((asdict(candidate), bits, *rest))
        header = {"format": _FORMAT, "version": _VERSION, "checksum": self.checksum}
        with atomically(self.path) as draft, draft.open("wb") as file:
            torch.save(header | {"seed": self.seed, "outcomes": outcomes, "fits": self.fits}, file)

    def _read(self, path: Path, seed: int | None) -> int | None:
        """Take up the file's search if it is this one. Returns the seed to go on with."""
        try:
            content = torch.load(path, map_location="cpu", weights_only=True)
        except Exception:  # a damaged file can trip the reader in a dozen ways
            content = None
        if not isinstance(content, dict) or content.get("format") != _FORMAT:
            raise ArgumentError(
                f"{path} is damaged or is not a checkpoint of autofit. Delete it to search from "
                "the start, or name another file.",
                "checkpoint",
            )
        is_same = (content["version"], content["checksum"]) == (_VERSION, self.checksum)
        if not is_same or seed not in (None, content["seed"]):
            return seed
        self.fits = content["fits"]
        for candidate, bits, *rest in content["outcomes"]:
            bits = None if bits is None else bits.numpy()
            self.outcomes[candidate["name"]] = Outcome(Candidate(**candidate), bits, *rest)
        return content["seed"]
