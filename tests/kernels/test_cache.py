"""The kernels' cache, tried in fresh processes on a copy of the package with one more kernel."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import rp_torch as rp

pytestmark = pytest.mark.slow
CALL = "from rp_torch.kernels.probe import probe; print(probe(0))"


def install(folder, step):
    kernels = folder / "rp_torch" / "kernels"
    if not kernels.exists():
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(rp.__file__).parent, kernels.parent, ignore=ignored)
    (kernels / "probe.py").write_text(
        "from rp_torch.kernels.step import step\nfrom rp_torch.kernels.runtime import kernel\n"
        "@kernel\ndef probe(x):\n    return step(x)\n"
    )
    (kernels / "step.py").write_text(
        "import os\nfrom rp_torch.kernels.runtime import inline\n"
        f"STEP = {step}\n@inline\ndef step(x):\n    return x + STEP\n"
    )


def output(folder, code=CALL, cache="cache", **variables):
    variables |= {"PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": str(folder / cache)}
    words = [sys.executable, "-c", code]
    return subprocess.check_output(words, cwd=folder, env=os.environ | variables, text=True).strip()


def test_an_upgrade_of_an_inlined_function_is_seen_and_a_damaged_file_is_not_fatal(tmp_path):
    install(tmp_path, 1)
    assert output(tmp_path) == "1"
    install(tmp_path, 20)
    assert output(tmp_path) == "20"
    for code in (codes := list((tmp_path / "cache").rglob("*.nbc"))):
        code.write_bytes(code.read_bytes()[:100])
    assert codes
    assert output(tmp_path) == "20"


@pytest.mark.skipif(os.name != "posix", reason="needs resource limits")
def test_a_full_disk_only_costs_time(tmp_path):
    install(tmp_path, 1)
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (64, 64)); "
    assert output(tmp_path, limit + CALL, PYTHONDONTWRITEBYTECODE="1") == "1"


def test_two_kinds_of_node_keep_to_their_own_code(tmp_path):
    install(tmp_path, "int(os.environ['NODE'])")  # marks the code with who compiled it
    old = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    assert output(tmp_path, cache="aside", NODE="1") == "1"
    assert output(tmp_path, NODE="2", **old) == "2"
    for code in (tmp_path / "aside").rglob("*.nbc"):  # as if the other node had written last
        shutil.copy(code, tmp_path / "cache" / code.relative_to(tmp_path / "aside"))
    assert output(tmp_path, NODE="3", **old) == "2"
