"""Whole commands in this checkout and in the last release: `python benchmarks/job.py [CASE ...]`.

Each command runs in a fresh process, the two versions in turn. Their kernels are compiled before,
or with `--cold` within each command, as on a new machine. A thread looks at the main thread's stack
50 times a second to split the time into stages. The cases on recordings need `RP_TORCH_DATA`, or a
download. Speed-ups are the release's time over this checkout's.
"""

import argparse
import collections
import io
import itertools
import json
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import threading
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "68aee06"
SONGBIRD = Path(os.environ.get("RP_TORCH_DATA", ""), "songbird_spikes.txt").absolute()
CASES = {
    "help": ["--help"],
    "typo": ["model.n_projection=5"],
    "visual": ["dataset=visual_cortex"],
    "short": ["dataset.n_neurons=128", "dataset.n_patterns=1600"],
    "head_direction": ["dataset=head_direction", "drive=both"],
    "retina": ["dataset=retina"],
    "songbird": ["dataset=file", f"dataset.path={SONGBIRD}"],
}
# Short runs that call the same kernels.
WARM_UPS = {
    "head_direction": [
        *CASES["head_direction"],
        "split.test_fraction=0.9",
        "model.n_projections=20",
    ],
    "short": CASES["short"],
}
WARM_UP = ["dataset.n_neurons=24", "dataset.n_patterns=2000", "model.n_projections=100"]
# A stack belongs to the first stage that has one of its frames, given as FILE:FUNCTION.
STAGES = {
    "import": r"<frozen importlib",
    "log Z": r"rp_torch/normalization/(?!exact)\w+\.py:(?!normalize$)|:normalize_for$",
    "report": r":write_results$",
    "reading": r":load_split$",
    "fit": r"rp_torch/cli/.*fitting\.py:",
}


def sample_stages(output):
    """Run `rp-train`, and write the seconds in each stage to `output`."""
    seconds, main, done = collections.Counter(), threading.get_ident(), threading.Event()

    def watch():
        last = time.perf_counter()
        while not done.wait(0.02):
            frame, places = sys._current_frames()[main], []
            while frame:
                places.append(f"{frame.f_code.co_filename}:{frame.f_code.co_name}")
                frame = frame.f_back
            stack = "\n".join(places).replace(os.sep, "/")
            found = (name for name, mark in STAGES.items() if re.search(mark, stack, re.MULTILINE))
            now = time.perf_counter()
            seconds[next(found, "other")] += now - last
            last = now

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        from rp_torch.cli.train import main as train

        train(sys.argv[3:])
    finally:
        done.set()
        watcher.join()
        Path(output).write_text(json.dumps(seconds))


def measure(source, words, cold=False):
    """The seconds in all and in each stage, and the test likelihood if there is one."""
    with tempfile.TemporaryDirectory() as name:
        folder, started = Path(name), time.perf_counter()
        # Python keeps its bytecode, as in any installation.
        environment = os.environ | {"PYTHONPATH": str(source), "PYTHONDONTWRITEBYTECODE": ""}
        if cold:
            environment["NUMBA_CACHE_DIR"] = str(folder / "kernels")
        result = subprocess.run(
            [sys.executable, __file__, "--sample", "stages.json", *words, "hydra.run.dir=run"],
            cwd=folder,
            env=environment,
            capture_output=True,
            text=True,
        )
        row = {"total": time.perf_counter() - started}
        if result.returncode and words != CASES["typo"]:
            sys.exit(result.stderr)
        row |= dict.fromkeys(STAGES, 0.0) | json.loads((folder / "stages.json").read_text())
        row["other"] = row["total"] - sum(row[stage] for stage in STAGES)  # Hydra, start and exit
        if (metrics := folder / "run" / "metrics.json").exists():
            row["bits"] = json.loads(metrics.read_text())["test_bits_per_pattern"]
        return row


def unpack_release():
    """The release's source, in a folder that keeps its compiled kernels for the next time."""
    folder = ROOT / "build" / RELEASE
    if not folder.exists():
        command = ["git", "-C", ROOT, "archive", RELEASE, "rp_torch", "conf"]
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(command))) as archive:
            archive.extractall(folder, filter="data")
    return folder


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}")
    parser.add_argument("--repeats", type=int, default=1, help="keep the quickest of so many")
    parser.add_argument("--alone", action="store_true", help="without the release")
    parser.add_argument("--cold", action="store_true", help="with no compiled kernels")
    options = parser.parse_args()
    if unknown := set(options.cases) - CASES.keys():
        parser.error(f"there is no case {unknown.pop()}")
    sources = {"now": ROOT} if options.alone else {RELEASE: unpack_release(), "now": ROOT}
    cases = options.cases or list(CASES)
    warm_ups = [WARM_UPS[case] for case in cases if case in WARM_UPS and not options.cold]
    for source, words in itertools.product(sources.values(), [WARM_UP, *warm_ups]):
        measure(source, words)

    columns = ["import", "reading", "fit", "log Z", "report", "other", "total"]
    print(f"{'seconds':23}", *(f"{name:>8}" for name in [*columns, "speed-up", "bits"]))
    for case in cases:
        if case == "songbird" and not SONGBIRD.exists():
            print(f"{case} needs {SONGBIRD.name} in RP_TORCH_DATA")
            continue
        runs = [
            [measure(s, CASES[case], options.cold) for s in sources.values()]
            for _ in range(options.repeats)
        ]
        best = [min(rows, key=lambda row: row["total"]) for rows in zip(*runs, strict=True)]
        for version, row in zip(sources, best, strict=True):
            numbers = [*(row[name] for name in columns), best[0]["total"] / row["total"]]
            numbers += [row["bits"]] if "bits" in row else []
            print(f"{case:14} {version:8}", *(f"{n:8.2f}" for n in numbers), flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--sample"]:
        sample_stages(sys.argv[2])
    else:
        main()
