"""How much memory this process may use."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

_LIMIT_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}


def memory_limit() -> int:
    """In bytes: the least of the machine's, the address space left, and the control groups'."""
    return min(psutil.virtual_memory().total, *_address_space(), *_control_groups(), 2**63)


def _address_space() -> Iterator[int]:
    if os.name == "posix":
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        if limit != resource.RLIM_INFINITY:
            yield max(limit - psutil.Process().memory_info().vms, 0)


def _control_groups() -> Iterator[int]:
    """The limits of this process's group and of every group above it, in either version."""
    try:
        memberships = Path("/proc/self/cgroup").read_text("utf-8").splitlines()
        mounts = Path("/proc/self/mountinfo").read_text("utf-8", "replace").splitlines()
    except OSError:
        return
    groups = {
        "cgroup" if controllers else "cgroup2": PurePosixPath(path)
        for _, controllers, path in (line.split(":", 2) for line in memberships if line)
        if not controllers or "memory" in controllers.split(",")
    }
    for mount in mounts:
        place, _, kind = mount.partition(" - ")
        if (group := groups.get(kind := kind.partition(" ")[0])) is None:
            continue
        root, point = place.split()[3:5]  # a container mounts only its own part of the tree
        inside = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
        for level in (inside, *inside.parents):
            with suppress(OSError, ValueError):  # no such controller here, or "max"
                yield int(Path(point, level, _LIMIT_FILES[kind]).read_text("ascii"))
