"""Work in a second process, for what threads cannot share: Python code, drawing and compiling.

The process is a fork, so it starts at once, with the modules and the data that are loaded. That is
safe only on Linux and in a process whose threads are known, so only the commands allow it. Anywhere
else the same work is done when its result is asked for.
"""

import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import BinaryIO, NoReturn, TypeVar

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from rp_torch.checks import warn

T = TypeVar("T")

_ALLOWED = ContextVar("forks", default=False)


@contextmanager
def allowing_forks() -> Iterator[None]:
    """Let `in_background` start processes inside this block."""
    token = _ALLOWED.set(sys.platform == "linux")
    try:
        yield
    finally:
        _ALLOWED.reset(token)


@contextmanager
def in_background(work: Callable[[], T]) -> Iterator[Callable[[], T]]:
    """Start `work`, and give a function to call once, which returns its result and its warnings.

    If the other process fails in any way, that function calls `work` itself, so an error is raised
    where it can be handled. The process ends with the block.
    """
    import torch

    threads = torch.get_num_threads()
    if not _ALLOWED.get() or threads < 2 or torch.cuda.is_initialized():
        yield work
        return

    def result() -> T:
        try:
            value, caught = pickle.load(reader)
        except Exception:
            return work()
        for warning in caught:
            warn(warning)
        return value

    ends, lifeline = os.pipe(), os.pipe()
    with os.fdopen(ends[0], "rb") as reader, os.fdopen(lifeline[1], "wb") as held:
        child = None
        with os.fdopen(ends[1], "wb") as writer, os.fdopen(lifeline[0], "rb") as watched:
            # Ctrl-C and a cluster's signals are for this process alone to answer.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
            with suppress(OSError), warnings.catch_warnings(action="ignore"):  # as of threads
                child = os.fork()
            if child == 0:
                held.close()
                _serve(work, threads, writer, watched)
        try:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            yield result
        finally:
            if child:
                with suppress(ProcessLookupError, ChildProcessError):
                    os.kill(child, signal.SIGKILL)
                    os.waitpid(child, 0)


def _serve(
    work: Callable[[], object], threads: int, writer: BinaryIO, watched: BinaryIO
) -> NoReturn:
    import torch

    def answer() -> None:
        try:
            tqdm.set_lock(threading.RLock())  # a thread that was not copied may hold the old one
            torch.set_num_threads(threads)
            with warnings.catch_warnings(record=True) as caught:
                value = work()
            writer.write(pickle.dumps((value, [each.message for each in caught])))
            writer.flush()
        finally:
            os._exit(0)

    try:
        # BLAS threads spin on a shared core. Only the thread that set the job's limit can lower it.
        threadpool_limits(1, "blas")
        # OpenMP would wait for the old thread's workers, which were not copied. A new one has none.
        threading.Thread(target=answer).start()
        watched.read()  # returns when the parent is gone, however it went
    finally:
        os._exit(0)
