"""The checks that an array holds patterns of 0 and 1, or spike counts, with neurons last."""

from collections.abc import Hashable, Sequence
from typing import Protocol, TypeGuard

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import sparse

from rp_torch.data.units import UnitId, abridge, distinct_ids
from rp_torch.errors import WidthError

MOST_SPIKES = 2**31 - 1  # in one bin
_WIDE_UNSIGNED = (torch.uint16, torch.uint32, torch.uint64)  # torch has few operators for these


class Frame(Protocol):
    """A data frame, as pandas and polars make them."""

    @property
    def columns(self) -> Sequence[Hashable]: ...
    def __getitem__(self, name: Hashable) -> ArrayLike: ...


def check_patterns(x: object, n_neurons: int | None = None) -> torch.Tensor:
    """Return `x` as a tensor `[..., neurons]` of zeros and ones, or say what is wrong with it.

    A tensor comes back as it is, with its dtype, device and autograd graph. A `Raster`, array,
    list, data frame or SciPy sparse matrix comes back as a uint8 tensor on the CPU.

    Example:
        >>> rp.data.check_patterns([[True, False], [False, False]]).tolist()
        [[1, 0], [0, 0]]
    """
    if not isinstance(x, torch.Tensor):
        if isinstance(patterns := getattr(x, "patterns", None), torch.Tensor):
            _check_shape(tuple(patterns.shape), n_neurons)  # a Raster has checked its values
            return patterns
        return _from_array(_from_frame(x) if is_frame(x) else x, n_neurons)

    _check_shape(tuple(x.shape), n_neurons)
    if x.layout != torch.strided:
        x = x.to_dense()
    if x.is_complex() or x.dtype in _WIDE_UNSIGNED:
        return _from_array(x.numpy(force=True), n_neurons).to(x.device)
    if x.dtype == torch.bool or x.is_meta or torch.compiler.is_compiling():
        return x
    if torch._C._functorch.is_functorch_wrapped_tensor(x):  # noqa: SLF001 (torch has no public test)
        return x  # vmap cannot branch on values
    values = x.detach()
    valid = values.max() <= 1 if x.dtype == torch.uint8 else ((values == 0) | (values == 1)).all()
    if not valid:
        raise ValueError(_explain_values(values.cpu().double().numpy()))
    return x


def check_counts(x: object) -> torch.Tensor:
    """Return `x` as spike counts on the CPU: uint8, or int32 if a count is above 255."""
    if isinstance(x, torch.Tensor):
        x = x.detach().to_dense().cpu()
        if x.dtype == torch.uint8:
            _check_shape(tuple(x.shape), None)
            return x.contiguous()
        x = (x.float() if x.dtype == torch.bfloat16 else x).numpy()
    return _from_array(_from_frame(x, counts=True) if is_frame(x) else x, None, counts=True)


def is_frame(x: object) -> TypeGuard[Frame]:
    return hasattr(x, "columns") and hasattr(x, "to_numpy")


def frame_columns(frame: Frame) -> list[np.ndarray]:
    """Each column in its own dtype; numbers with missing entries become floats with NaN."""
    if hasattr(frame, "items"):  # pandas, whose names may repeat
        return [
            column.to_numpy(float, na_value=np.nan)
            if column.dtype.kind in "biuf" and not isinstance(column.dtype, np.dtype)
            else column.infer_objects().to_numpy()
            for _, column in frame.items()
        ]
    if hasattr(frame, "time_support"):  # pynapple
        return list(np.asarray(frame).T)
    return [np.asarray(frame[name]) for name in frame.columns]


def column_names(x: object) -> tuple[UnitId, ...] | None:
    """The unit names of a data frame; None for anything else, or if they only count from 0."""
    names = distinct_ids(x.columns) if is_frame(x) else None
    return None if names is None or names == tuple(range(len(names))) else names


def _from_frame(frame: Frame, *, counts: bool = False) -> np.ndarray:
    def is_neuron(values: np.ndarray) -> bool:
        # Whole numbers that never fall are a clock or the number of the trial.
        is_counted = counts and _are_counts(values) and (values[1:] < values[:-1]).any()
        return bool(is_counted) or _is_binary(values)

    columns = frame_columns(frame)
    faults = {
        name: _explain_values(values) if values.dtype.kind in "iuf" else "It holds no numbers."
        for name, values in zip(frame.columns, columns, strict=True)
        if values.dtype.kind not in "biuf" or not is_neuron(values)
    }
    if faults:
        name, fault = next(iter(faults.items()))
        raise ValueError(
            f"The data frame has the columns {abridge(list(faults))}, which are not patterns. If "
            "they hold times, trials or labels, drop them or read the frame with load_raster. "
            f"Column {name!r}: {fault}"
        )
    return np.array(columns, dtype=np.int32 if counts else np.uint8).T


def _from_array(x: object, n_neurons: int | None, *, counts: bool = False) -> torch.Tensor:
    if isinstance(x, sparse.sparray | sparse.spmatrix):
        _check_shape(x.shape, n_neurons)
        entries = x.tocoo(copy=True)
        entries.sum_duplicates()
        return torch.from_numpy(entries.astype(_dtype_for(entries.data, counts)).toarray(order="C"))
    if np.ma.is_masked(x):
        raise ValueError("The patterns have masked entries. Drop those bins or fill them with 0.")
    try:
        array = np.asarray(x)
    except ValueError:
        raise ValueError(
            "Expected patterns of one length, got rows of different lengths. If these are spike "
            "times, bin them with bin_spikes."
        ) from None
    if array.dtype.kind not in "biuf":
        got = f"an array of {array.dtype}" if array.ndim else f"a {type(x).__name__}"
        raise ValueError(
            f"Expected patterns of 0s and 1s as bool, integer or float, got {got}. "
            "Read files with load_raster and spike times with bin_spikes."
        )
    _check_shape(array.shape, n_neurons)
    return torch.from_numpy(np.array(array, dtype=_dtype_for(array, counts), order="C"))


def _check_shape(shape: tuple[int, ...], n_neurons: int | None) -> None:
    if not shape:
        raise ValueError("Expected patterns [..., neurons], got one number. Pass a whole pattern.")
    if 0 in shape:
        raise ValueError(
            f"The patterns are empty: their shape is {shape}. Check the selection that made them."
        )
    if n_neurons is not None and shape[-1] != n_neurons:
        advice = (
            "Transpose it, or read the file with load_raster."
            if n_neurons in shape[:-1]
            else f"Select the model's neurons, or build a model with n_neurons={shape[-1]}."
        )
        raise WidthError(
            f"Expected patterns with {n_neurons} neurons on the last axis, got shape {shape}. "
            + advice,
            n_neurons,
            shape[-1],
        )


def _is_binary(values: np.ndarray) -> bool:
    return values.dtype == bool or np.count_nonzero(values) == np.count_nonzero(values == 1)


def _are_counts(values: np.ndarray) -> bool:
    in_range = values.size and 0 <= float(values.min()) <= float(values.max()) <= MOST_SPIKES
    return bool(in_range and (values.dtype.kind != "f" or (np.floor(values) == values).all()))


def _dtype_for(values: np.ndarray, counts: bool) -> type[np.integer]:
    """The dtype that holds these patterns, or these counts if `counts` allows them."""
    if _is_binary(values):
        return np.uint8
    if counts and _are_counts(values):
        return np.uint8 if values.max() <= 255 else np.int32
    raise ValueError(_explain_values(values))


def _explain_values(values: np.ndarray) -> str:
    """Name the likely reason why `values` are not all 0 or 1."""
    others = values[(values != 0) & (values != 1)]
    if not np.isfinite(others).all():
        cause = "NaN or infinite values. Drop those bins, or set them to 0 if nothing fired"
    elif (others == -1).all():
        cause = "-1, as in ±1 coding. Convert them with x > 0"
    elif _are_counts(others):
        cause = f"counts up to {others.max():g}. Wrap them in rp.Raster, or clip them with x > 0"
    else:
        odd = others[np.argmax((others < 0) | (others % 1 > 0))]
        cause = (
            f"other values, such as {odd:g}. Threshold continuous activity with "
            "x > threshold, or bin spike times with bin_spikes"
        )
    return f"Expected patterns of 0s and 1s, got {cause}."
