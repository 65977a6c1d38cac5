"""How many threads a job may use, so that jobs side by side do not fight over cores."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from rp_torch.checks import check_count


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def share_of_cores(launcher: Mapping[str, Any], cores: int) -> int:
    """The cores that fall to one job under this launcher's settings."""
    if "n_jobs" in launcher:  # joblib, where −1 is one job for each core and −2 is one fewer
        n_jobs = launcher["n_jobs"]
        return max(1, cores // max(1, n_jobs if n_jobs > 0 else cores + 1 + n_jobs))
    if "cpus_per_task" in launcher:  # submitit
        return min(cores, launcher["cpus_per_task"] or 1)
    return cores


@contextmanager
def job_threads(trainer: Mapping[str, Any], launcher: Mapping[str, Any]) -> Iterator[None]:
    """Hold the kernels, torch and BLAS to each process's part of the job's threads."""
    import torch
    from threadpoolctl import threadpool_limits

    before = torch.get_num_threads()
    if trainer["threads"] is None:
        total = min(before, share_of_cores(launcher, available_cores()))
    else:
        total = check_count("trainer.threads", trainer["threads"])
    threads = max(1, total // check_count("trainer.devices", trainer["devices"]))
    torch.set_num_threads(threads)
    try:
        with threadpool_limits(threads, "blas"):
            yield
    finally:
        torch.set_num_threads(before)
