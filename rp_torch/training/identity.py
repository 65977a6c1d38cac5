"""Which fit a checkpoint belongs to."""

import zlib
from typing import Any

from rp_torch.data import Raster
from rp_torch.models import EnergyModel

VERSION = 1  # of a checkpoint's "rp_torch" entry


def checksum(raster: Raster) -> int:
    return zlib.crc32(raster.patterns.numpy().data)


def identify(
    model: EnergyModel, raster: Raster, rule: str, options: dict[str, Any]
) -> dict[str, str]:
    """In words, what must stay the same for a fit to go on."""
    given = {name: value for name, value in sorted(options.items()) if value is not None}
    return {
        "model": _describe(model),
        "data set": (
            f"{len(raster):,} patterns of {raster.n_neurons:,} neurons "
            f"with checksum {checksum(raster):08x}"
        ),
        "rule": _call(rule, given),
    }


def check_same(checkpoint: dict[str, Any], identity: dict[str, str]) -> None:
    """Refuse a checkpoint that is not of the fit with this identity."""
    if "rp_torch" not in checkpoint:
        raise ValueError("This checkpoint was not written by an rp.training module.")
    if checkpoint["rp_torch"]["version"] > VERSION:
        raise ValueError("This checkpoint is from a newer rp-torch. Upgrade to resume it.")
    for name, ours in identity.items():
        if (theirs := checkpoint["rp_torch"]["identity"][name]) != ours:
            raise ValueError(
                f"The checkpoint is of another {name}: {theirs}, where this run has {ours}. "
                f"Resume with the same {name}, or start afresh."
            )


def _describe(model: EnergyModel) -> str:
    parts = " + ".join(map(_describe, getattr(model, "parts", [])))
    return parts or _call(type(model).__name__, model._settings())


def _call(name: str, arguments: dict[str, Any]) -> str:
    return f"{name}({', '.join(f'{key}={value!r}' for key, value in arguments.items())})"
