"""`rp.Stream`."""

import copy
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor, nn

from rp_torch.contract import Energy
from rp_torch.contract.probing import with_random_readout
from rp_torch.contract.structure import Fingerprint
from rp_torch.data.patterns import check_counts, check_patterns
from rp_torch.errors import ArgumentError
from rp_torch.models.conditional import Conditional
from rp_torch.models.parts import observation_of, parts_of
from rp_torch.optim.algorithm import State
from rp_torch.stream.decoded import Decoded
from rp_torch.stream.learning import Learning
from rp_torch.stream.scoring import InContext, Scoring, Unconditional


class Stream:
    """Scores bins one at a time, as they arrive, in constant memory.

    The surprises are those of `model.surprise` on the same bins. A stream works on its own copy of
    the model, so later changes to yours do not reach it. It can be pickled between any two steps.

    Args:
        model: any model that has `surprise`. An energy must be normalized, unless it is to learn.
        learn: learn each pattern by the echo rule after scoring it, and train `model` in place.
            Surprises then come from a recent copy of the readout that a thread has normalized.
            The model must be a readout of fixed 0/1 features, with no drives. Call
            `rp.normalize` before you use it yourself.
        decode: a covariate to decode, as `rp.decode(causal=True)` does. In a step that is not
            given its value, the surprise is taken over all its values, given the earlier bins.
        lr: the step size of the echo rule, as in `rp.optim.EchoRule`.
        seed: makes every number repeat exactly. To that end a learning stream waits for its thread
            if the patterns outrun it; with no seed it never waits.

    Attributes:
        model: the model that is trained, or else the stream's copy.

    Example:
        >>> model = rp.Independent(3)
        >>> log_z = rp.normalize(model)
        >>> stream = rp.Stream(model)
        >>> round(stream.step([0, 1, 0]), 3)  # 3 log 2
        2.079
    """

    def __init__(
        self,
        model: nn.Module,
        *,
        learn: bool = False,
        decode: str | None = None,
        lr: float = 0.005,
        seed: int | None = None,
    ) -> None:
        parts_of(model)
        self._build(model if learn else copy.deepcopy(model).eval(), bool(learn), decode, lr, seed)
        if isinstance(self._scoring, Learning):
            self._scoring.normalize()

    def _build(
        self, model: nn.Module, learn: bool, decode: str | None, lr: float, seed: int | None
    ) -> None:
        (energy, drives), self.model = parts_of(model), model
        self._options = learn, decode, lr, seed
        self._n_neurons: int | None = getattr(model, "n_neurons", None)
        self._takes_counts = observation_of(model).counts or decode is not None
        self._scoring: Scoring
        if learn and drives:
            raise ArgumentError(
                "The echo rule learns an energy, and not drives. Fit a Conditional with rp.fit, "
                "and stream it with learn=False.",
                "learn",
            )
        if decode is not None:
            self._scoring = Decoded(cast(Conditional, model), decode, seed)
        elif learn:
            self._scoring = Learning(cast(Energy, energy), lr, seed)
        else:
            self._scoring = InContext(model, drives, seed) if drives else Unconditional(model)

    def step(self, pattern: ArrayLike | Tensor, /, **covariates: ArrayLike) -> float:
        """Returns the surprise of the next bin in nats. A bin that raises an error is not kept.

        Args:
            pattern: `[neurons]` in the model's order: 0s and 1s, or the spike counts if the model
                is one of counts or a covariate is decoded.
            covariates: this bin's values. Those that the model does not read are ignored.
        """
        return self._scoring.step(self._checked(pattern), covariates)

    @property
    def stderr(self) -> float:
        """The standard error of the last surprise in nats, from its log Z; 0 if that is exact."""
        return self._scoring.stderr

    @property
    def grid(self) -> np.ndarray | None:
        """The values that the decoded covariate may take, `[points, dimensions]`."""
        return self._scoring.grid

    @property
    def posterior(self) -> np.ndarray | None:
        """Their calibrated probabilities in the last bin, `[points]`; None before the first."""
        return self._scoring.posterior

    @property
    def estimate(self) -> np.ndarray | None:
        """The decoded value in the last bin, `[dimensions]`; None before the first."""
        return self._scoring.estimate

    def reset(self) -> None:
        """Start a new segment, after a gap or between trials. What was learned is kept."""
        self._scoring.reset()

    def state_dict(self) -> State:
        """Returns the stream's progress, as tensors and plain values for `torch.save`."""
        return {"stream": self._description(), "scoring": self._scoring.state_dict()}

    def load_state_dict(self, state: State) -> None:
        """Continue from `state_dict` of a stream that had the same model and arguments."""
        if state.get("stream") != self._description():
            raise ValueError(
                "This state is from a stream with another model or other arguments. Make the "
                "stream as that one was made."
            )
        self._scoring.load_state_dict(state["scoring"])

    def __getstate__(self) -> tuple[object, ...]:
        return self.model, self._options, self.state_dict()

    def __setstate__(self, state: tuple) -> None:
        model, options, progress = state
        self._build(model, *options)
        self.load_state_dict(progress)

    def _description(self) -> list[object]:
        """The options, and a checksum of all that the stream does not learn."""
        learn, decode, lr, _ = self._options
        fixed = with_random_readout(self.model) if learn else self.model
        return [float(lr) if learn else None, decode, Fingerprint.of(fixed).checksum]

    def _checked(self, pattern: ArrayLike | Tensor) -> np.ndarray:
        """A copy as `uint8` 0s and 1s or as `int32` counts. The usual case skips the full check."""
        dtype = np.int32 if self._takes_counts else np.uint8
        try:
            x = pattern.numpy() if isinstance(pattern, Tensor) else np.asarray(pattern)
        except (TypeError, RuntimeError):  # on a device, with a gradient, or in bfloat16
            x = None
        if x is not None and x.shape == (self._n_neurons,) and x.dtype.kind in "biuf":
            active = x.astype(bool)
            if active.astype(x.dtype).tobytes() == x.tobytes():
                return active.astype(dtype)
        shape = tuple(pattern.shape) if isinstance(pattern, Tensor) else np.shape(pattern)
        if len(shape) != 1 or shape[0] != (self._n_neurons or shape[0]):
            raise ValueError(
                f"Expected one bin, [{self._n_neurons or 'neurons'}], got shape {shape}. For many "
                "bins at once, use model.surprise."
            )
        checked = check_counts(pattern) if self._takes_counts else check_patterns(pattern)
        return checked.detach().cpu().int().numpy().astype(dtype)
