"""Which fit a checkpoint belongs to."""

import zlib
from typing import Any

import numpy as np
from torch import nn

from rp_torch.data import Raster

# Of a checkpoint's "rp_torch" entry. Since 2, the model's state is that of model format 2.
VERSION = 2


def checksum(raster: Raster) -> int:
    return zlib.crc32(raster.patterns.numpy().data)


def identify(
    model: nn.Module, raster: Raster, rule: str, options: dict[str, Any], *, context: bool
) -> dict[str, str]:
    """In words, what must stay the same for a fit to go on, with its `context` if that counts."""
    given = {name: value for name, value in sorted(options.items()) if value is not None}
    return {
        "model": _describe(model),
        "data set": (
            f"{len(raster):,} patterns of {raster.n_neurons:,} neurons "
            f"with checksum {checksum(raster):08x}"
        ),
        "rule": _call(rule, given),
    } | ({"context": _describe_context(raster)} if context else {})


def check_same(checkpoint: dict[str, Any], identity: dict[str, str]) -> None:
    """Refuse a checkpoint that is not of the fit with this identity."""
    if "rp_torch" not in checkpoint:
        raise ValueError("This checkpoint was not written by an rp.training module.")
    if checkpoint["rp_torch"]["version"] > VERSION:
        raise ValueError("This checkpoint is from a newer rp-torch. Upgrade to resume it.")
    if "identity" not in checkpoint["rp_torch"]:  # saved before any fit
        return
    for name, ours in identity.items():
        if (theirs := checkpoint["rp_torch"]["identity"].get(name)) != ours:
            raise ValueError(
                f"The checkpoint is of another {name}: {theirs}, where this run has {ours}. "
                f"Resume with the same {name}, or start afresh."
            )


def _describe_context(raster: Raster) -> str:
    arrays = {"runs": raster.runs, **raster.covariates}
    return ", ".join(
        f"{name} with checksum {zlib.crc32(np.ascontiguousarray(values).tobytes()):08x}"
        for name, values in sorted(arrays.items())
    )


def _describe(model: Any) -> str:
    parts = " + ".join(map(_describe, getattr(model, "parts", [])))
    settings = getattr(model, "rebuild_settings", dict)  # a drive may hold any torch module
    return parts or _call(type(model).__name__, settings())


def _call(name: str, arguments: dict[str, Any]) -> str:
    return f"{name}({', '.join(f'{key}={value!r}' for key, value in arguments.items())})"
