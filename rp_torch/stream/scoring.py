"""The surprise of one bin under a model that does not learn."""

import copy
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from rp_torch import contract, seeding
from rp_torch.errors import ArgumentError
from rp_torch.models.drives.base import Drive
from rp_torch.models.parts import energy_alone, observation_of, parts_of
from rp_torch.normalization.bins import BinNormalizer
from rp_torch.optim.algorithm import State
from rp_torch.stream.energy import OnePattern
from rp_torch.stream.window import Window


class Scoring:
    """What a stream asks of each way to score. This one has no state.

    Attributes:
        stderr: the standard error of the last surprise, which is that of its log Z.
        grid, posterior, estimate: those of a decoded covariate, if there is one.
    """

    stderr = 0.0
    grid: np.ndarray | None = None
    posterior: np.ndarray | None = None
    estimate: np.ndarray | None = None

    def step(self, spikes: np.ndarray, covariates: Mapping[str, ArrayLike]) -> float:
        """The surprise in nats of a checked pattern `uint8 [neurons]`, or of `int32` counts."""
        raise NotImplementedError

    def reset(self) -> None:
        """Start a new segment."""

    def state_dict(self) -> State:
        return {}

    def load_state_dict(self, state: State) -> None:
        pass


class Unconditional(Scoring):
    """An energy with its stored log Z."""

    def __init__(self, model: nn.Module) -> None:
        energy = energy_alone(model)
        self._log_z, self.stderr = contract.log_z(energy)
        self._one = OnePattern(energy)

    def step(self, spikes: np.ndarray, covariates: Mapping[str, ArrayLike]) -> float:
        return self._one.energy(spikes) + self._log_z


class InContext(Scoring):
    """A model with drives, given the stream's past and the covariates."""

    def __init__(self, model: nn.Module, drives: Sequence[Drive], seed: int | None) -> None:
        energy = parts_of(model).energy
        check_causal(drives)
        self._observation = observation_of(model)
        self._window = Window(drives, self._observation.counts)
        self._energy = None if energy is None else (OnePattern(energy), BinNormalizer(energy))
        self._rng = seeding.generator(seeding.resolve(seed))

    @torch.no_grad()
    def step(self, spikes: np.ndarray, covariates: Mapping[str, ArrayLike]) -> float:
        surprise = self._surprise(spikes, self._window.logits(spikes, covariates))
        self._window.advance()
        return surprise

    def _surprise(self, spikes: np.ndarray, logits: Tensor) -> float:
        """−log p of the bin under `logits [1, neurons]`, whose error it keeps."""
        observed, observation = torch.from_numpy(spikes), self._observation
        if self._energy is None:
            return -float(observation.log_prob(logits, observed).sum())
        one, normalizer = self._energy
        log_odds, x = observation.log_odds(logits), (spikes > 0).view(np.uint8)
        log_z, self.stderr = normalizer(log_odds, self._rng)
        each = log_odds * torch.from_numpy(x) + observation.log_prob_given_pattern(logits, observed)
        return one.energy(x) + log_z - float(each.sum())

    def reset(self) -> None:
        self._window.reset()

    def state_dict(self) -> State:
        return {
            "window": self._window.state_dict(),
            "random": self._rng.bit_generator.state,
            "plan": self._energy and copy.deepcopy(self._energy[1].plan),
        }

    def load_state_dict(self, state: State) -> None:
        self._window.load_state_dict(state["window"])
        self._rng.bit_generator.state = state["random"]
        if self._energy:
            self._energy[1].plan = copy.deepcopy(state["plan"])


def check_causal(drives: Sequence[Drive]) -> None:
    for drive in drives:
        if (lag := min(drive.covariate_lags)) < 0:
            raise ArgumentError(
                f"A {type(drive).__name__} reads {' and '.join(map(repr, drive.covariates))} "
                f"at the lag {lag}, in a bin that a stream has not yet seen. Fit the model "
                "with lags from 0 up.",
                "lags",
            )
