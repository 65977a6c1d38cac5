import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import rp_torch as rp
from rp_torch import memory

GROUPS = {
    "v1": {
        "proc/self/cgroup": "4:memory:/job/step\n1:cpu:/",
        "proc/self/mountinfo": "30 20 0:26 / /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory",
        "sys/fs/cgroup/memory/job/memory.limit_in_bytes": 10**9,
        "sys/fs/cgroup/memory/job/step/memory.limit_in_bytes": 2**63 - 4096,
    },
    "v2": {
        "proc/self/cgroup": "0::/job/step",
        "proc/self/mountinfo": "30 20 0:26 / /sys/fs/cgroup rw - cgroup2 cgroup2 rw",
        "sys/fs/cgroup/job/memory.max": 10**9,
        "sys/fs/cgroup/job/step/memory.max": "max",
    },
    "container": {
        "proc/self/cgroup": "4:cpu,memory:/docker/abc",
        "proc/self/mountinfo": "3 2 0:6 /docker/abc /sys/fs/cgroup/m rw - cgroup cgroup rw,memory",
        "sys/fs/cgroup/m/memory.limit_in_bytes": 10**9,
    },
}


@pytest.mark.skipif(os.name != "posix", reason="control groups are Linux's")
@pytest.mark.parametrize("kind", GROUPS)
def test_a_control_group_limits_a_model(kind, tmp_path, monkeypatch):
    for name, content in GROUPS[kind].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "Path", lambda *parts: Path(f"{tmp_path}{Path(*parts)}"))
    assert memory.memory_limit() == 10**9
    with pytest.raises(ValueError, match=r"may use 1\.0 GB.*n_components"):
        rp.Mixture(999, 80_000)


def test_importing_the_package_loads_nothing_large():
    code = "import sys, rp_torch; assert not {'torch', 'numba'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_the_address_space_that_is_left_is_a_limit(monkeypatch):
    resource = pytest.importorskip("resource")
    limit = psutil.Process().memory_info().vms + 2**28
    monkeypatch.setattr(resource, "getrlimit", lambda _: (limit, limit))
    assert memory.memory_limit() == pytest.approx(2**28, abs=2**24)
