"""The check that an array holds patterns: 0 or 1, with neurons on the last axis."""

from typing import Any

import numpy as np
import torch
from scipy import sparse

_WIDE_UNSIGNED = (torch.uint16, torch.uint32, torch.uint64)  # torch has few operators for these


def check_patterns(x: Any, n_neurons: int | None = None) -> torch.Tensor:
    """Return `x` as a tensor `[..., neurons]` of zeros and ones, or say what is wrong with it.

    A tensor comes back as it is, with its dtype, device and autograd graph. A `Raster`, array,
    list or SciPy sparse matrix comes back as a uint8 tensor on the CPU.
    """
    if not isinstance(x, torch.Tensor):
        if isinstance(patterns := getattr(x, "patterns", None), torch.Tensor):
            _check_shape(tuple(patterns.shape), n_neurons)  # a Raster has checked its values
            return patterns
        return _from_array(x, n_neurons)

    _check_shape(tuple(x.shape), n_neurons)
    if x.layout != torch.strided:
        x = x.to_dense()
    if x.is_complex() or x.dtype in _WIDE_UNSIGNED:
        return _from_array(x.numpy(force=True), n_neurons).to(x.device)
    if x.dtype == torch.bool or x.is_meta or torch.compiler.is_compiling():
        return x
    values = x.detach()
    valid = values.max() <= 1 if x.dtype == torch.uint8 else ((values == 0) | (values == 1)).all()
    if not valid:
        raise ValueError(_explain_values(values.cpu().double().numpy()))
    return x


def _from_array(x: Any, n_neurons: int | None) -> torch.Tensor:
    if sparse.issparse(x):
        _check_shape(x.shape, n_neurons)
        x = x.tocoo(copy=True)
        x.sum_duplicates()
        _check_values(x.data)
        return torch.from_numpy(x.astype(np.uint8).toarray(order="C"))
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
    _check_values(array)
    return torch.from_numpy(np.array(array, dtype=np.uint8, order="C"))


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
        raise ValueError(
            f"Expected patterns with {n_neurons} neurons on the last axis, got shape {shape}. "
            + advice
        )


def _check_values(values: np.ndarray) -> None:
    if values.dtype != bool and np.count_nonzero(values) != np.count_nonzero(values == 1):
        raise ValueError(_explain_values(values))


def _explain_values(values: np.ndarray) -> str:
    """Name the likely reason why `values` are not all 0 or 1."""
    others = values[(values != 0) & (values != 1)]
    if not np.isfinite(others).all():
        cause = "NaN or infinite values. Drop those bins, or set them to 0 if nothing fired"
    elif (others == -1).all():
        cause = "-1, as in ±1 coding. Convert them with x > 0"
    elif (others > 1).all() and (others == np.round(others)).all():
        cause = f"counts up to {others.max():g}. Clip them with x > 0, or use smaller bins"
    else:
        cause = (
            f"other values, such as {others[0]:g}. Threshold continuous activity with "
            "x > threshold, or bin spike times with bin_spikes"
        )
    return f"Expected patterns of 0s and 1s, got {cause}."
