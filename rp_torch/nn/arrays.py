"""Weights as users give them, and arithmetic that keeps its precision."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import sparse
from torch import Tensor

from rp_torch.errors import ArgumentError

Matrix: TypeAlias = Tensor | ArrayLike | sparse.sparray | sparse.spmatrix
Numbers: TypeAlias = Tensor | ArrayLike

# Since torch 2.9, each library of matrix products has a precision of its own.
_MATMULS = (
    (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)
    if hasattr(torch.backends.mkldnn, "matmul")
    else ()
)


def as_matrix(name: str, weights: Matrix) -> sparse.csr_array:
    """A copy of finite weights `[projections, neurons]`, dense or sparse."""
    if isinstance(weights, Tensor):
        weights = weights.detach().cpu().to_dense().double().numpy()
    if np.ndim(weights) != 2 or 0 in np.shape(weights):
        raise ArgumentError(
            f"Expected {name} [projections, neurons], got shape {np.shape(weights)}.", name
        )
    given = weights if sparse.issparse(weights) else np.asarray(weights, float)
    matrix = sparse.csr_array(given, dtype=float, copy=True)
    matrix.check_format()  # the kernels trust its indices
    if not np.isfinite(matrix.data).all():
        raise ArgumentError(f"The {name} hold NaN or infinite weights. Set those to 0.", name)
    return matrix


def one_each(name: str, values: Numbers, size: int | None = None) -> np.ndarray:
    """A copy `float64 [size]` of one finite number or of `size` of them."""
    if isinstance(values, Tensor):
        values = values.detach().cpu().double().numpy()
    array = np.asarray(values)
    size = array.size if size is None else size
    fits = array.shape in ((), (size,))
    if array.dtype.kind not in "iuf" or not fits or not np.isfinite(array).all():
        got = repr(values) if fits else f"shape {array.shape}"
        raise ArgumentError(
            f"Expected {name} to be one finite number or {size} of them, got {got}.", name
        )
    return np.broadcast_to(array, size).astype(float)


def full_precision(x: Tensor) -> AbstractContextManager[object]:
    """Autocast and TF32 off. Either would move potentials across thresholds, and log p by nats.

    A compiled graph cannot switch TF32, which is a setting of the whole process.
    """
    kind = x.device.type if torch.amp.is_autocast_available(x.device.type) else "cpu"
    if torch.compiler.is_compiling():
        return torch.autocast(kind, enabled=False)
    if _are_products_rounded():
        return _exact_products(kind)
    return torch.autocast(kind, enabled=False) if torch.is_autocast_enabled(kind) else nullcontext()


def _are_products_rounded() -> bool:
    """Whether torch may round the factors of a float32 matrix product to TF32 or bfloat16."""
    if not _MATMULS:
        return torch.get_float32_matmul_precision() != "highest"
    return any(matmul.fp32_precision in ("tf32", "bf16") for matmul in _MATMULS)


@contextmanager
def _exact_products(kind: str) -> Iterator[None]:
    with ExitStack() as restore, torch.autocast(kind, enabled=False):
        for matmul in _MATMULS:
            restore.callback(setattr, matmul, "fp32_precision", matmul.fp32_precision)
        with suppress(RuntimeError):  # torch refuses this setting once the newer ones are in use
            overall = torch.get_float32_matmul_precision()
            restore.callback(torch.set_float32_matmul_precision, overall)
            torch.set_float32_matmul_precision("highest")
        for matmul in _MATMULS:
            matmul.fp32_precision = "ieee"
        yield


def is_transformed() -> bool:
    """Whether the caller is inside a `torch.func` transform, such as `vmap` or `grad`."""
    return torch._C._are_functorch_transforms_active()  # noqa: SLF001 (torch has no public test)


def is_binary(x: Tensor) -> bool:
    return bool(((x == 0) | (x == 1)).all())


def widened(x: Tensor) -> Tensor:
    """`x` in float64, or in float32 on a device that has none."""
    try:
        return x.double()
    except TypeError:
        return x.float()
