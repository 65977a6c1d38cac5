"""What a drive is, and what it may look at."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from rp_torch.checks import check_count
from rp_torch.contract import evaluating, like
from rp_torch.data import Raster
from rp_torch.errors import ArgumentError
from rp_torch.models.drives.ranges import check_unit, usual_range
from rp_torch.models.drives.terms import Term
from rp_torch.models.observations import COUNTS, PATTERNS, Observation

_AT_ONCE = 2**21  # numbers in a batch of inputs


@dataclass
class Context:
    """A recording as drives see it.

    Attributes:
        patterns: `uint8 [patterns, neurons]`.
        depth: `[patterns]`, how many bins come before each since the last gap or start of a trial.
        covariates: by name, `[patterns, ...]`.
        counts: the spike counts `[patterns, neurons]` for a model of counts, and otherwise None.
        unbroken: if bins were left out for lack of a covariate, the context that includes them,
            and each bin's row in it. Their spikes are still the past.
    """

    patterns: np.ndarray
    depth: np.ndarray
    covariates: dict[str, np.ndarray] = field(default_factory=dict)
    counts: np.ndarray | None = None
    unbroken: tuple["Context", np.ndarray] | None = None

    @classmethod
    def of(
        cls, raster: Raster, drives: Sequence["Drive"] = (), observation: Observation = PATTERNS
    ) -> Self:
        """The context of each bin, once `drives` have checked that they can read it."""
        if any(drive.looks_back for drive in drives):
            raster.check_past()
        runs = raster.runs
        depth = np.arange(len(raster)) - np.searchsorted(runs, runs)
        counts = raster.counts.numpy() if observation.counts else None
        context = cls(raster.patterns.numpy(), depth, raster.covariates, counts)
        whole, places = raster.unbroken()
        if whole is not raster:
            context.unbroken = Context.of(whole, (), observation), places
        for drive in drives:
            drive.check(context)
        return context

    def __len__(self) -> int:
        return len(self.depth)

    @property
    def observation(self) -> Observation:
        return PATTERNS if self.counts is None else COUNTS

    @property
    def observed(self) -> np.ndarray:
        """What the model describes: the counts, or else the patterns."""
        return self.patterns if self.counts is None else self.counts

    def covariate(self, name: str) -> np.ndarray:
        if name not in self.covariates:
            has = ", ".join(map(repr, self.covariates)) or "none"
            raise ArgumentError(
                f"The model needs the covariate {name!r}, and the data has {has}. Add it with "
                "raster.with_covariates, or read it with the option covariates.",
                "covariates",
            )
        return self.covariates[name]

    def past(self, rows: np.ndarray) -> tuple["Context", np.ndarray]:
        """The context that has all the spikes before these rows, and their places in it."""
        return (self, rows) if self.unbroken is None else (self.unbroken[0], self.unbroken[1][rows])

    def at_lags(self, rows: np.ndarray, lags: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The bin so many bins before each row, and whether its segment has it, `[rows, lags]`.

        A negative lag is a later bin. Beyond a segment, the bin is the segment's first or last.
        For a bin that was left out, it is the next one toward the row.
        """
        if self.unbroken is not None:
            whole, places = self.unbroken
            wanted, is_known = whole.at_lags(places[rows], lags)
            sources = np.searchsorted(places, wanted)
            is_kept = places[sources] == wanted
            return sources - (~is_kept & (np.asarray(lags) < 0)), is_known & is_kept
        wanted = rows[:, None] - np.asarray(lags)
        sources = np.maximum(wanted, (rows - self.depth[rows])[:, None])
        if min(lags) < 0:
            sources = np.minimum(sources, self._last_bins[rows, None])
        return sources, sources == wanted

    def earlier(self, values: np.ndarray, rows: np.ndarray, lags: Sequence[int]) -> np.ndarray:
        """`values` so many bins before each row, `[rows, lags, ...]`, and 0 where none is known."""
        sources, is_known = self.at_lags(rows, lags)
        earlier = values[sources]
        earlier[~is_known] = 0
        return earlier

    @cached_property
    def _last_bins(self) -> np.ndarray:
        """The last bin of each bin's segment."""
        ends = np.flatnonzero(np.r_[self.depth[1:] == 0, True])
        return ends[np.searchsorted(ends, np.arange(len(self)))]

    def logits(self, drives: Sequence["Drive"], rows: np.ndarray) -> Tensor:
        """The sum of the drives in these rows, `[rows, neurons]`, with its gradient."""
        outputs = [drive(*self._arguments(drive, rows)) for drive in drives]
        for drive, output in zip(drives, outputs, strict=True):
            if output.shape != (wanted := (len(rows), self.patterns.shape[1])):
                reads = " and ".join(map(repr, drive.covariates)) or "the past"
                raise ValueError(
                    f"Expected the {type(drive).__name__} of {reads} to give logits "
                    f"[batch, neurons] = {wanted}, got {tuple(output.shape)}. Check its last layer."
                )
        return sum(outputs[1:], outputs[0])

    def stream(
        self, drives: Sequence["Drive"], rows: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Tensor]]:
        """Yields batches of `rows` with their logits, in eval mode and with no gradient."""
        together = nn.ModuleList(drives)
        for batch in batches(rows, self.batch_size(drives)) if drives else ():
            with torch.no_grad(), evaluating(together):
                logits = self.logits(drives, batch)
            if not logits.isfinite().all():
                raise ValueError("The drives give NaN or infinite logits. Check their weights.")
            yield batch, logits

    def batch_size(self, drives: Sequence["Drive"]) -> int:
        """How many rows of these drives' inputs take little memory."""
        first = np.zeros(1, np.intp)
        sizes = [sum(x.numel() for x in self._arguments(drive, first)) for drive in drives]
        return max(16, min(8192, _AT_ONCE // max([self.patterns.shape[1], *sizes])))

    def _arguments(self, drive: "Drive", rows: np.ndarray) -> tuple[Tensor, ...]:
        inputs = drive.inputs(self, rows)
        return inputs if isinstance(inputs, tuple) else (inputs,)


class Drive(nn.Module):
    """The base class of drives, which turn a bin's past and covariates into logits.

    A subclass says what it reads, and defines `forward`. That takes the earlier patterns
    `[batch, reach, neurons]` if `reach` is above 0, and then each covariate `[batch, ...]`. It
    returns logits `[batch, neurons]`. The past has its earliest bin first, and is
    silent before a trial and across a gap. Integer covariates stay integers if the drive has an
    `nn.Embedding`; all else comes in the drive's dtype.

    In a model of counts the past holds the counts, and the logits are log rates.

    A fit starts from the drive's present weights. A file never rebuilds your code, so load a saved
    model with `rp.load(path, into=model)`.

    Args:
        n_neurons: the width of the logits, if it is known.
        covariates: the names of the covariates that it reads.
        reach: how many bins of earlier patterns it reads.

    Example:
        >>> class Gain(rp.drives.Drive):
        ...     def __init__(self, n):
        ...         super().__init__(n, covariates=("contrast", "speed"), reach=1)
        ...         self.layer = torch.nn.Linear(n + 1, n)
        ...     def forward(self, past, contrast, speed):
        ...         return self.layer(torch.column_stack([past[:, -1], contrast * speed]))
        >>> raster = rp.Raster(np.eye(4)).with_covariates(contrast=np.ones(4), speed=np.ones(4))
        >>> rp.Conditional(None, Gain(4)).logits(raster).shape
        torch.Size([4, 4])
    """

    reach: int = 0
    dropout: float = 0.0  # the share of its own hidden units that it leaves out in training
    _trained_ranges: dict[str, list] | None = None  # of each covariate, once it is fitted

    def __init__(
        self, n_neurons: int | None = None, *, covariates: str | Iterable[str] = (), reach: int = 0
    ) -> None:
        super().__init__()
        self.n_neurons = None if n_neurons is None else check_count("n_neurons", n_neurons)
        names = [covariates] if isinstance(covariates, str) else covariates
        self.covariates = tuple(map(check_name, names))
        self.reach = check_count("reach", reach, minimum=0)
        self.bias: nn.Parameter | None
        self.register_parameter("bias", None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "covariates" not in state:  # pickled when a drive could read only one
            state["covariates"] = (state["covariate"],) if "covariate" in state else ()
        super().__setstate__({"n_neurons": None} | state)

    @property
    def looks_back(self) -> bool:
        """Whether it reads other bins, of the patterns or of its covariates.

        :meta private:
        """
        return self.reach > 0 or any(self.covariate_lags)

    @property
    def covariate_lags(self) -> Sequence[int]:
        """How many bins earlier it reads its covariates, which is negative for later bins.

        :meta private:
        """
        return [0]

    def inputs(self, context: Context, rows: np.ndarray) -> Tensor | tuple[Tensor, ...]:
        """Returns what `forward` takes for these rows, each `[rows, ...]`.

        :meta private:
        """
        inputs = [self._as_tensor(context.covariate(name)[rows]) for name in self.covariates]
        if self.reach:
            whole, places = context.past(rows)
            past = whole.earlier(whole.observed, places, range(self.reach, 0, -1))
            inputs.insert(0, torch.from_numpy(past).to(like(self)))
        return tuple(inputs)

    def check(self, context: Context) -> None:
        """Refuse a recording that this drive cannot read, and warn of one that it may misread.

        :meta private:
        """
        for name in self.covariates:
            if context.covariate(name).dtype.kind not in "biuf":
                raise ArgumentError(
                    f"A {type(self).__name__} needs numbers, and the covariate {name!r} holds "
                    "names. Number them, or use rp.drives.Tuning.",
                    "covariate",
                )
            if trained := (self._trained_ranges or {}).get(name):
                usual = usual_range(context.covariate(name))
                check_unit(name, usual, np.array(trained), len(context))

    def reset(self, context: Context) -> None:
        """Adapt to the training data, and clear what a fit learns from scratch.

        :meta private:
        """
        self._trained_ranges = {
            name: usual_range(values).tolist()
            for name in self.covariates
            if (values := context.covariate(name)).dtype.kind in "biuf"
        }

    def terms(self, context: Context) -> list[Term]:
        """Returns the parameters in which the logits are linear. They are fitted first.

        :meta private:
        """
        return []

    def rebuild_settings(self) -> dict[str, Any]:
        """Returns plain arguments from which `from_settings` makes a drive of this shape.

        :meta private:
        """
        return {}

    @classmethod
    def from_settings(cls, settings: dict[str, Any], *parts: nn.Module) -> Self:
        """Returns a drive that can take the state of the one with these settings.

        :meta private:
        """
        build: Callable[..., Self] = cls  # a subclass has arguments of its own
        return build(*parts, **settings)

    def extra_repr(self) -> str:
        return ", ".join(f"{key}={value!r}" for key, value in self.rebuild_settings().items())

    # The ranges are an optional entry of the state, which leaves `get_extra_state` to subclasses.
    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._trained_ranges:
            destination[f"{prefix}_trained_ranges"] = pack_json(self._trained_ranges)

    def _load_from_state_dict(self, state: dict, prefix: str, *rest: object) -> None:
        stored = state.pop(f"{prefix}_trained_ranges", None)
        self._trained_ranges = None if stored is None else unpack_json(stored)
        super()._load_from_state_dict(state, prefix, *rest)

    def _as_tensor(self, values: np.ndarray) -> Tensor:
        reference = like(self)
        embeds = any(isinstance(m, nn.Embedding | nn.EmbeddingBag) for m in self.modules())
        dtype = torch.long if embeds and values.dtype.kind != "f" else reference.dtype
        return torch.from_numpy(values).to(reference.device, dtype)


def check_name(covariate: object) -> str:
    if not isinstance(covariate, str) or not covariate:
        raise ArgumentError(
            f"Expected the name of a covariate, got {covariate!r:.60}. Put its values into the "
            "raster with raster.with_covariates(name=values).",
            "covariate",
        )
    return covariate


def batches(rows: np.ndarray, size: int) -> Iterator[np.ndarray]:
    return (rows[start : start + size] for start in range(0, len(rows), size))


def pack_json(values: dict[str, Any]) -> Tensor:
    """Plain values as the bytes of JSON, since a model's state holds only tensors."""
    return torch.frombuffer(bytearray(json.dumps(values).encode()), dtype=torch.uint8).clone()


def unpack_json(state: Tensor) -> dict[str, Any]:
    return json.loads(state.numpy(force=True).tobytes())


def zeros(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(shape))
