"""How kernels are compiled and spread over cores.

Kernels are serial and release the GIL; a plain thread pool runs them side by side. Numba's own
threading layers are avoided because they clash with torch's OpenMP and do not survive `fork`.
"""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from itertools import pairwise
from typing import Any, TypeVar

import numba
import torch
from threadpoolctl import threadpool_limits

from rp_torch.kernels.cache import KernelCache

T = TypeVar("T")

# Kernels allocate nothing, so they run without reference counting, which would otherwise cost
# two atomic operations for each array that one kernel hands to another.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use, and cache it on disk if some folder is writable."""
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # numba found nowhere to write
        compiled._cache = KernelCache(function)  # noqa: SLF001 (numba takes no cache as an option)
    return compiled


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a building block into the kernels that call it."""
    options: dict[str, Any] = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)


def _start() -> None:
    global _pool, _blas_lock
    _pool = ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="rp-torch")
    _blas_lock = threading.Lock()


_pool: ThreadPoolExecutor
_blas_lock: threading.Lock
_blas_limit, _blas_users = ExitStack(), 0
_start()
if hasattr(os, "register_at_fork"):  # a child inherits the pool and the lock but not their threads
    os.register_at_fork(after_in_child=_start)


def in_parallel(work: Callable[[slice], T], n_items: int) -> list[T]:
    """Call `work` on consecutive slices of `range(n_items)`, one for each of torch's threads.

    The slices depend on the number of threads, so `work` must treat its items independently, and
    the results may be combined only exactly: by concatenation or by integer sums.
    """
    n_parts = max(1, min(torch.get_num_threads(), n_items))
    edges = [n_items * part // n_parts for part in range(n_parts + 1)]
    first, *rest = (slice(start, stop) for start, stop in pairwise(edges))
    futures = [_pool.submit(work, part) for part in rest]
    try:
        mine = work(first)
    finally:  # even on Ctrl-C, no thread is left writing to the caller's arrays
        theirs = [future.result() for future in futures]
    return [mine, *theirs]


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, because its rounding depends on their number.

    The limit is the whole process's, so of several callers the first sets it and the last lifts it.
    """
    global _blas_users
    with _blas_lock:
        if not _blas_users:
            _blas_limit.enter_context(threadpool_limits(1, "blas"))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if not _blas_users:
                _blas_limit.close()
