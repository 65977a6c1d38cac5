"""Sampling, scoring and fitting, beside the baseline and the last release. Use an idle machine.

    python benchmarks/speed.py [--parts sampling fits layer] [--device cuda]

Each version runs in a process of its own, and the two take turns. A recording that is neither in
RP_TORCH_DATA nor downloadable is replaced by a synthetic one.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import baseline
import torch
from job import RELEASE, ROOT, unpack_release
from splits import reference_split

import rp_torch as rp

RECORDINGS = {"visual_cortex": 50, "retina": 160}
N_CHAINS = 1024


def split(name):
    try:
        return reference_split(name)
    except (OSError, ValueError):
        print(f"{name} is missing, so a synthetic population stands in.", file=sys.stderr)
        return rp.data.synthetic(RECORDINGS[name], 200_000).split(0.5, seed=0)


def seconds(work, repeats=7):
    """The quickest of some runs, after one to warm up. Other tenants only ever add time."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times[1:])


def sweep_seconds(model, n_sweeps=200, **options):
    chains = rp.sampling.Gibbs(model, N_CHAINS, seed=0, **options)
    return seconds(lambda: chains.advance(n_sweeps).cpu()) / (N_CHAINS * n_sweeps)


def circuit_of(name, folder):
    """The fitted circuit, stored as plain tensors so that both versions can read it."""
    arrays = torch.load(Path(folder, name), weights_only=True)
    circuit = rp.RPCircuit.from_weights(*arrays)
    circuit.normalizer = rp.Estimate(0.0, 0.0)
    return circuit


def time_sampling(name, folder):
    circuit, patterns = circuit_of(name, folder), split(name)[1].patterns
    return {
        "a Gibbs sweep": sweep_seconds(circuit),
        "log_prob, a pattern": seconds(lambda: circuit.log_prob(patterns)) / len(patterns),
        "log_prob of 100": seconds(lambda: circuit.log_prob(patterns[:100]), 500),
    }


def time_fits(name, folder):
    for model in (rp.RPCircuit(30, 100, seed=0), rp.Pairwise(80)):  # compile outside the timings
        rp.fit(model, rp.data.synthetic(model.n_neurons, 2000), seed=0, progress=False)
    (train, test), n, times = split(name), RECORDINGS[name], {}
    for model in (rp.RPCircuit(n, 2000, seed=0), rp.Pairwise(n), rp.KPairwise(n)):
        report = rp.fit(model, train, seed=0, progress=False, normalize=False)
        start = time.perf_counter()
        rp.normalize(model, seed=0)
        label = type(model).__name__
        times[f"fit {label}"], times[f"log Z {label}"] = report.seconds, time.perf_counter() - start
        bits = rp.evaluate(model, test).bits_per_pattern
        print(f"  {label}: converged={report.converged}, {bits:.3f} test bits", file=sys.stderr)
    return times


def in_version(source, part, name, folder):
    words = [sys.executable, __file__, "--worker", part, name, folder]
    return json.loads(subprocess.check_output(words, env=os.environ | {"PYTHONPATH": str(source)}))


def compare(part, name, folder, unit, rounds):
    sources = unpack_release(), ROOT
    runs = [[in_version(source, part, name, folder) for source in sources] for _ in range(rounds)]
    for key in runs[0][0]:
        old, new = (min(run[side][key] for run in runs) for side in (0, 1))
        print(
            f"  {key:22}{new:10.3g} s {new / unit:12.4g} baseline sweeps "
            f"{old / new:6.2f} × as fast as {RELEASE}"
        )


def layer(circuit, patterns, device):
    """The tensor engine, and chains and losses under logits, against plain compiled sampling."""
    plain = sweep_seconds(circuit)
    logits = 0.3 * torch.randn(N_CHAINS, circuit.n_neurons, generator=torch.manual_seed(0))
    share = plain / sweep_seconds(circuit, logits=logits)
    print(f"  with a row of logits for each chain, sampling keeps {share:.0%} of its speed")
    circuit, logits = circuit.to(device), logits.to(device).requires_grad_()
    with rp.backends.use_torch():
        slower = sweep_seconds(circuit, n_sweeps=4) / plain
    print(f"  the tensor engine on {device} takes {slower:.1f} × the compiled time")
    x = patterns[:N_CHAINS].to(device)
    step = seconds(lambda: rp.losses.conditional(circuit, x, logits).backward())
    print(f"  losses.conditional and its gradient: {step * 1e3:.1f} ms for {N_CHAINS:,} patterns")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["sampling", "fits", "layer"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--device", default="cpu", help="where the tensor engine runs")
    wanted = parser.parse_args()
    processor = platform.processor() or platform.machine()
    vectors = torch.backends.cpu.get_cpu_capability()
    print(f"{processor}, {vectors}, {torch.get_num_threads()} threads; the baseline uses one.")
    with tempfile.TemporaryDirectory() as folder:
        for name, n_neurons in RECORDINGS.items():
            (train, test), circuit = split(name), rp.RPCircuit(n_neurons, 2000, seed=0)
            rp.fit(circuit, train, seed=0, progress=False, normalize=False)
            arrays = circuit.projection.to_dense(), circuit.threshold.theta, circuit.readout.weight
            torch.save([array.detach() for array in arrays], Path(folder, name))
            plain = [array.detach().numpy() for array in arrays]
            rate = max(baseline.sweeps_per_second(*plain, seconds=0.5) for _ in range(3))
            print(f"\n{name}, {n_neurons} neurons. The baseline makes {rate:,.0f} sweeps a second.")
            for part, rounds in [("sampling", 2), ("fits", 1)]:
                if part in wanted.parts:
                    compare(part, name, folder, 1 / rate, rounds)
            if "layer" in wanted.parts:
                layer(circuit, test.patterns, wanted.device)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        print(
            json.dumps({"sampling": time_sampling, "fits": time_fits}[sys.argv[2]](*sys.argv[3:]))
        )
    else:
        main()
