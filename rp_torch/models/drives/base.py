"""What a drive is, and what it may look at."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from rp_torch.data import Raster
from rp_torch.errors import ArgumentError
from rp_torch.models.drives.terms import Term


@dataclass
class Context:
    """A recording as drives see it.

    Attributes:
        patterns: `uint8 [patterns, neurons]`.
        depth: `[patterns]`, how many bins come before each in its run. A drive looks no further
            back, so it never reaches across a gap or the edge of a trial.
        covariates: by name, `[patterns, ...]`.
    """

    patterns: np.ndarray
    depth: np.ndarray
    covariates: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, raster: Raster) -> Self:
        runs = raster.runs
        depth = np.arange(len(raster)) - np.searchsorted(runs, runs)
        return cls(raster.patterns.numpy(), depth, raster.covariates)

    def __len__(self) -> int:
        return len(self.depth)

    def covariate(self, name: str) -> np.ndarray:
        if name not in self.covariates:
            has = ", ".join(map(repr, self.covariates)) or "none"
            raise ArgumentError(
                f"The model needs the covariate {name!r}, and the data has {has}. Add it with "
                "raster.with_covariates, or read it with the option covariates.",
                "covariates",
            )
        return self.covariates[name]

    def logits(self, drives: Sequence["Drive"], rows: np.ndarray) -> Tensor:
        """The sum of the drives in these rows, `[rows, neurons]`, with its gradient."""
        outputs = [drive(drive.inputs(self, rows)) for drive in drives]
        for drive, output in zip(drives, outputs, strict=True):
            if output.shape != (wanted := (len(rows), self.patterns.shape[1])):
                raise ValueError(
                    f"Expected the {type(drive).__name__} of {drive.covariate!r} to give logits "
                    f"[batch, neurons] = {wanted}, got {tuple(output.shape)}. Check its last layer."
                )
        return sum(outputs[1:], outputs[0])


class Drive(nn.Module):
    """Turns a bin's context into logits, as `forward(inputs(context, rows))`.

    Attributes:
        n_neurons: the width of the logits, or None if only a call tells.
        covariate: the name of the covariate that it reads, or None.
        reach: how many bins of earlier patterns it reads.
        bias: the intercept `[neurons]`, if it has one.
        dropout: the share of its own hidden units that it leaves out in training.
    """

    n_neurons: int | None = None
    covariate: str | None = None
    reach: int = 0
    dropout: float = 0.0
    bias: nn.Parameter | None

    def __init__(self) -> None:
        super().__init__()
        self.register_parameter("bias", None)

    @property
    def looks_back(self) -> bool:
        """Whether it reads earlier bins, of the patterns or of its covariate.

        :meta private:
        """
        return self.reach > 0

    def inputs(self, context: Context, rows: np.ndarray) -> Tensor:
        """Returns what `forward` takes for these rows, `[rows, ...]`.

        :meta private:
        """
        raise NotImplementedError

    def check(self, context: Context) -> None:
        """Refuse a recording that this drive cannot read, and warn of one that it may misread.

        :meta private:
        """

    def reset(self, context: Context) -> None:
        """Adapt to the training data, and clear what a fit learns from scratch.

        :meta private:
        """

    def terms(self, context: Context) -> list[Term]:
        """Returns the parameters in which the logits are linear. They are fitted first.

        :meta private:
        """
        return []

    def row_size(self, context: Context) -> int:
        """Returns about how many numbers a row of `inputs` holds.

        :meta private:
        """
        return self.inputs(context, np.zeros(1, np.intp)).numel()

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
        return cls(*parts, **settings)

    def extra_repr(self) -> str:
        return ", ".join(f"{key}={value!r}" for key, value in self.rebuild_settings().items())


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
