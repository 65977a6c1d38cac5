"""The default `rp-train` run on ever more neurons: `python benchmarks/scale.py [NEURONS ...]`.

The recordings are simulated, with 10,000 frames. Each neuron fires alone in about 1% of them, and
belongs to one assembly of 50. An assembly is active in 2% of the frames, and each of its members
then fires half of the time. 100,000 neurons need 1 GB in the temporary folder.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

TRAIN = [sys.executable, "-c", "from rp_torch.cli.train import main; main()"]


def assemblies(n_neurons, n_frames=10_000):
    """`bool [frames, neurons]`."""
    rng = np.random.default_rng(0)
    rates, assembly = rng.lognormal(np.log(0.01), 0.5, n_neurons), rng.permutation(n_neurons) // 50
    active = rng.random((n_frames, assembly.max() + 1)) < 0.02
    frames = np.empty((n_frames, n_neurons), bool)
    for frame, on in zip(frames, active, strict=True):
        frame[:] = rng.random(n_neurons) < np.where(on[assembly], 0.5, rates)
    return frames


def measure(n_neurons):
    with tempfile.TemporaryDirectory() as name:
        np.save(path := Path(name, "frames.npy"), assemblies(n_neurons))
        words = [f"dataset.path={path}", "dataset.neuron_axis=1", f"hydra.run.dir={name}/run"]
        started = time.perf_counter()
        process = subprocess.Popen([*TRAIN, "dataset=file", *words], stdout=sys.stderr)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode, seconds = status, time.perf_counter() - started
        if status:
            sys.exit(f"The run on {n_neurons:,} neurons failed.")
        metrics = json.loads(Path(name, "run", "metrics.json").read_text())
        page = Path(name, "run", "report.html").stat().st_size
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    gain = metrics["test_bits_per_pattern"] - metrics["independent_bits_per_pattern"]
    print(
        f"{n_neurons:,} neurons: {seconds:.0f} s ({usage.ru_utime + usage.ru_stime:.0f} s of CPU), "
        f"{peak / 1e9:.1f} GB, a report of {page / 1e6:.1f} MB, {gain:.1f} test bits per frame "
        f"above independent neurons, converged: {metrics['converged']}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("neurons", nargs="*", type=int, default=[1000, 10_000, 100_000])
    for size in parser.parse_args().neurons:
        measure(size)
