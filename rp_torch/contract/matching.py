"""Matching a recording to a model: the same units, in the same order, in bins of one size."""

from typing import Protocol, TypeAlias, cast

import torch
from numpy.typing import ArrayLike
from scipy import sparse
from torch import Tensor, nn

from rp_torch.contract.probing import is_checked, like
from rp_torch.contract.structure import is_traced
from rp_torch.data import Raster, as_raster, check_patterns
from rp_torch.data.units import abridge
from rp_torch.errors import ArgumentError, UnitsMissingError

Patterns: TypeAlias = Tensor | Raster | ArrayLike | sparse.sparray
"""0s and 1s, `[..., neurons]`."""


class HasUnits(Protocol):
    @property
    def n_neurons(self) -> int: ...
    @property
    def unit_ids(self) -> tuple[int | str, ...] | None: ...
    @property
    def bin_size(self) -> float | None: ...


def matched(model: HasUnits, data: Patterns, *, rename: bool = False) -> Raster:
    """`data` as a raster of the model's units: by name if both have names, else by position.

    With `rename`, as for a new fit, other units than the model's are taken by position too.
    """
    if _is_of_counts(model) and not isinstance(data, Raster):
        data = Raster(data)  # other models refuse a bare array that is not all 0s and 1s
    raster = as_raster(data, None if _may_have_names(model, data) else model.n_neurons)
    if model.unit_ids is not None and raster.has_unit_names and model.unit_ids != raster.unit_ids:
        theirs = {str(unit): unit for unit in raster.unit_ids}
        missing = [unit for unit in model.unit_ids if str(unit) not in theirs]
        if not missing:
            return raster.select([theirs[str(unit)] for unit in model.unit_ids])
        if not rename:
            raise UnitsMissingError(
                f"The data's units are not the model's: it lacks {abridge(missing)}, and has "
                f"{abridge(raster.unit_ids)}. If they are the same neurons under other names, pass "
                f"{_bare(model)}.",
                missing,
                raster.unit_ids,
            )
    return as_raster(raster, model.n_neurons)


def patterns_for(model: HasUnits, x: Patterns) -> Tensor:
    """Checked patterns `[..., neurons]` in the model's order. A tensor comes back as it is."""
    if is_checked(x):
        return cast(Tensor, x)
    return check_patterns(matched(model, x) if _may_have_names(model, x) else x, model.n_neurons)


def check_logits(model: nn.Module, logits: Tensor | ArrayLike) -> Tensor:
    """`logits` as floats `[..., neurons]`, at least as precise as the model and on its device."""
    reference = like(model)
    if not isinstance(logits, Tensor):
        logits = torch.as_tensor(logits, dtype=reference.dtype).to(reference.device)
    if logits.shape[-1:] != (model.n_neurons,) or 0 in logits.shape:
        raise ArgumentError(
            f"Expected logits [..., {model.n_neurons}], one for each neuron in at least one row, "
            f"got shape {tuple(logits.shape)}.",
            "logits",
        )
    if logits.device != reference.device:
        raise ArgumentError(
            f"Expected logits on the model's device, {reference.device}, got {logits.device}. Move "
            "one of them with .to().",
            "logits",
        )
    if not is_traced() and not logits.is_meta and logits.isnan().any():
        raise ArgumentError("The logits hold NaN. Check the network in front.", "logits")
    return logits.to(torch.promote_types(logits.dtype, reference.dtype))


def check_bin_size(model: HasUnits, raster: Raster) -> None:
    """Refuse a raster whose bins are plainly not those that the model was fitted to."""
    if model.bin_size and raster.bin_size and abs(raster.bin_size / model.bin_size - 1) > 1e-3:
        raise ArgumentError(
            f"The model was fitted to bins of {model.bin_size:g} s, and the data has bins of "
            f"{raster.bin_size:g} s. Bin it as the model's was, or pass {_bare(model)} to score "
            "it regardless.",
            "bin_size",
        )


def _is_of_counts(model: object) -> bool:
    return getattr(model, "counts", False) is True


def _bare(model: object) -> str:
    return "raster.counts" if _is_of_counts(model) else "raster.patterns"


def _may_have_names(model: HasUnits, data: Patterns) -> bool:
    if model.unit_ids is None or isinstance(data, Tensor):
        return False
    return isinstance(data, Raster) or hasattr(data, "columns")
