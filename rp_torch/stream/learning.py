"""The echo rule on a stream, with surprises that stay normalized.

The rule's readout jitters, since its step size never falls. Two averages of it are kept. One over
the whole stream estimates what a fit to all the patterns would, and goes into the user's model. One
over the recent patterns follows a change, and a thread normalizes copies of it, which then score.
"""

import copy
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import torch
from numpy.typing import ArrayLike

from rp_torch import seeding
from rp_torch.checks import check_positive, warn
from rp_torch.contract import Energy, Estimate, read_readout, write_readout
from rp_torch.contract.probing import probes
from rp_torch.errors import NormalizerWarning
from rp_torch.kernels.echo import Learner, Rule
from rp_torch.normalization.tracking import Track, anchor, follow
from rp_torch.optim.algorithm import State
from rp_torch.optim.echo import rule as echo
from rp_torch.stream.energy import OnePattern
from rp_torch.stream.scoring import Scoring

_RECENT = 10_000  # patterns, the time constant of the recent average
_SHORTEST, _LONGEST = 64, 1024  # patterns between two copies; the first come sooner


class Learning(Scoring):
    """Scores each pattern with the last normalized copy of the readout, and then learns it."""

    def __init__(self, model: Energy, lr: float, seed: int | None) -> None:
        echo.check_echo_model(model)
        weights = read_readout(model)
        self._model, self._lr = model, check_positive("lr", lr)
        self._scoring, self._normalizing = (copy.deepcopy(model).cpu() for _ in range(2))
        self._one = OnePattern(self._scoring)
        self._flip_probability = echo.choose_flip_probability(model, None)
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="rp-torch-stream")
        self._waits, self._rng = seed is not None, seeding.generator(seeding.resolve(seed))
        self._start(weights, self._typical_square(), weights, weights)
        self._n_seen, self._due, self._has_warned = 0, _SHORTEST, False
        self._next: Future[Track] | None = None

    def normalize(self) -> None:
        """Make the first normalized copy, unless a state is loaded in its place."""
        self._adopt(anchor(self._normalizing, self._rng))

    def step(self, x: np.ndarray, covariates: Mapping[str, ArrayLike]) -> float:
        if self._n_seen >= self._due and (self._waits or not self._next or self._next.done()):
            self._renew()
        surprise = self._one.energy(x) + self._log_z
        if not self._learner.learn(self._one.features(x), self._one.features(self._echo(x)), 1):
            raise echo.divergence(self._lr)
        # A share of k / t weighs the readout at time t by t^(k − 1), which forgets the poor start.
        self._n_seen += 1
        self._recent.lerp_(self._readout, max(4 / (self._n_seen + 3), 1 / _RECENT))
        self._overall.lerp_(self._readout, 2 / (self._n_seen + 1))
        self._model.readout.weight.detach().copy_(self._overall)
        return surprise

    def state_dict(self) -> State:
        """Waits for the copy that is being normalized, and includes it."""
        return {
            "readouts": torch.stack([self._readout, self._recent, self._overall]),
            "mean_square": self._learner.mean_square,
            "schedule": [self._n_seen, self._due, self._waits],
            "random": self._rng.bit_generator.state,
            "track": _stored(self._track),
            "next": self._next and _stored(self._next.result()),
        }

    def load_state_dict(self, state: State) -> None:
        readout, recent, overall = state["readouts"].numpy(force=True)
        if self._next:
            self._next.exception()  # waits until the thread has let go of its model
        self._start(readout, state["mean_square"], recent, overall)
        write_readout(self._model, overall)
        self._n_seen, self._due, self._waits = state["schedule"]
        self._rng.bit_generator.state = state["random"]
        self._adopt(_restored(state["track"]))
        self._next = state["next"] and self._thread.submit(_restored, state["next"])

    @torch.inference_mode(False)  # the averages change in place, in whichever mode a step runs
    def _start(
        self, readout: np.ndarray, mean_square: float, recent: np.ndarray, overall: np.ndarray
    ) -> None:
        readouts, none = np.stack([readout, recent, overall]), np.zeros_like(readout)
        self._readout, self._recent, self._overall = map(torch.from_numpy, readouts)
        self._learner = Learner(readouts[0], mean_square, Rule(self._lr, 1, none, none), -1)
        silent = self._one.features(np.zeros(self._model.n_neurons, np.uint8))
        self._learner.learn(silent, silent, 0)  # so that no step has to load a kernel

    def _echo(self, x: np.ndarray) -> np.ndarray:
        return x ^ (self._rng.random(len(x)) < self._flip_probability)

    def _typical_square(self) -> float:
        """The number of features that an echo changes, in patterns of every level of activity.

        The rule's running mean starts there, as it would take some 30,000 patterns to settle.
        """
        features, some = self._one.features, probes(self._model.n_neurons, 128).numpy()
        return 1 + float(np.mean([(features(x) ^ features(self._echo(x))).sum() for x in some]))

    def _renew(self) -> None:
        """Score with the copy that the thread has normalized, and give it the next."""
        if self._next:
            self._adopt(self._next.result())
        readout, rng = self._recent.numpy().copy(), np.random.default_rng(self._rng.integers(2**62))
        self._next = self._thread.submit(follow, self._normalizing, self._track, readout, rng)
        self._due = self._n_seen + min(max(self._n_seen // 2, _SHORTEST), _LONGEST)

    def _adopt(self, track: Track) -> None:
        write_readout(self._scoring, track.readout)
        self._one.refresh()
        self._track, (self._log_z, self.stderr) = track, track.log_z
        had_warned, self._has_warned = self._has_warned, track.problem is not None
        if track.problem and not had_warned:
            warn(NormalizerWarning(f"{track.problem} On a stream, try a smaller lr.", "lr"))


def _stored(track: Track) -> list:
    """As tensors and plain values, which load without running code."""
    plain = track._replace(anchor=[float(value) for value in track.anchor])  # type: ignore[arg-type]
    return [torch.tensor(part) if isinstance(part, np.ndarray) else part for part in plain]


def _restored(parts: list) -> Track:
    track = Track._make(p.numpy(force=True) if isinstance(p, torch.Tensor) else p for p in parts)
    return track._replace(anchor=Estimate(*track.anchor))
