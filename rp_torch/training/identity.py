"""Which fit a checkpoint belongs to."""

from torch import nn

from rp_torch.data import Raster
from rp_torch.data.checksum import checksum
from rp_torch.optim.algorithm import State

# Of a checkpoint's "rp_torch" entry. Since 2, the model's state is that of model format 2.
# Since 3, the report has the field `penalties`.
VERSION = 3


def identify(
    model: nn.Module, raster: Raster, rule: str, options: State, *, context: bool
) -> dict[str, str]:
    """In words, what must stay the same for a fit to go on, with its `context` if that counts."""
    given = {name: value for name, value in sorted(options.items()) if value is not None}
    size = f"{len(raster):,} patterns of {raster.n_neurons:,} neurons"
    identity = {
        "model": _describe(model),
        "data set": f"{size} with checksum {checksum(raster):08x}",
        "rule": _call(rule, given),
    }
    if getattr(model, "counts", False) is True:  # under a key that every release compares
        identity["model"] += " of counts"
        identity["counts"] = f"those with checksum {checksum(raster.counts.numpy()):08x}"
    if context:
        arrays = sorted({"runs": raster.runs, **raster.covariates}.items())
        identity["context"] = ", ".join(f"{k} with checksum {checksum(v):08x}" for k, v in arrays)
    return identity


def check_same(checkpoint: State, identity: dict[str, str]) -> None:
    """Refuse a checkpoint that is not of the fit with this identity."""
    if "rp_torch" not in checkpoint:
        raise ValueError("This checkpoint was not written by an rp.training module.")
    if "identity" not in checkpoint["rp_torch"]:  # saved before any fit
        return
    for name, ours in identity.items():
        if (theirs := checkpoint["rp_torch"]["identity"].get(name)) != ours:
            raise ValueError(
                f"The checkpoint is of another {name}: {theirs}, where this run has {ours}. "
                f"Resume with the same {name}, or start afresh."
            )


def _describe(model: nn.Module) -> str:
    parts = " + ".join(map(_describe, getattr(model, "parts", [])))
    settings = getattr(model, "rebuild_settings", dict)  # a drive may hold any torch module
    return parts or _call(type(model).__name__, settings())


def _call(name: str, arguments: State) -> str:
    return f"{name}({', '.join(f'{key}={value!r}' for key, value in arguments.items())})"
