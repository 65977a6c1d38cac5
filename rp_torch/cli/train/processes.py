"""Further processes on this machine for `trainer.devices` above 1.

Lightning would start them by running the whole command again, which in a sweep repeats every job.
Here each gets one function to call. They meet through a file and talk over the loopback interface,
so nothing listens on the network and jobs side by side need no ports.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import torch
from hydra.core.utils import env_override
from threadpoolctl import threadpool_limits
from torch import distributed


@contextmanager
def process_group(size: int, work: Callable[[], object]) -> Iterator[None]:
    """Be rank 0 of `size`, while each other rank calls its own copy of `work`."""
    if size == 1:
        yield
        return
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        scratch = Path(name)
        (scratch / "work").write_bytes(pickle.dumps(work))
        workers = [stack.enter_context(_worker(scratch, rank, size)) for rank in range(1, size)]
        try:
            if not all(worker.stdout and worker.stdout.readline() for worker in workers):
                raise RuntimeError("A process of this fit could not start.")
            with _member(scratch, 0, size):
                yield
        except RuntimeError as error:  # all that rank 0 sees of another's failure is a lost link
            if last_words := (scratch / "errors").read_text(errors="replace").splitlines():
                error.add_note(f"Another process said: {last_words[-1]}")
            raise


@contextmanager
def _worker(scratch: Path, rank: int, size: int) -> Iterator[subprocess.Popen[bytes]]:
    numbers = map(str, (rank, size, torch.get_num_threads()))
    with (
        (scratch / "errors").open("ab") as errors,
        subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(scratch), *numbers],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=errors,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            start_new_session=True,  # Ctrl-C goes to rank 0 alone, which tells the others
        ) as worker,
    ):
        try:
            yield worker
        finally:
            worker.kill()


@contextmanager
def _member(scratch: Path, rank: int, size: int) -> Iterator[None]:
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    with env_override({"GLOO_SOCKET_IFNAME": loopback, "LOCAL_RANK": str(rank)}):
        store = distributed.FileStore(str(scratch / "store"), size)
        distributed.init_process_group("gloo", store=store, rank=rank, world_size=size)
        try:
            yield
        finally:
            distributed.destroy_process_group()


def _exit_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)  # returns when rank 0 is gone, however it went
    os._exit(1)


def _serve(scratch: Path, rank: int, size: int, threads: int) -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    work = pickle.loads((scratch / "work").read_bytes())
    torch.set_num_threads(threads)
    print("ready", flush=True)
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    with threadpool_limits(threads, "blas"), _member(scratch, rank, size):
        work()


if __name__ == "__main__":
    _serve(Path(sys.argv[1]), *map(int, sys.argv[2:]))
