"""The tables of docs/learned-projections.md: `python benchmarks/adapted.py [ROW ...]`.

Every model has its default options. Times are CPU seconds on one thread. Each annealed log Z is
shown beside a second estimate: the silent pattern, or on the hippocampus, which is never silent,
annealing in reverse.
"""

import argparse
import time
from functools import partial

import numpy as np
import torch
from splits import reference_split

import rp_torch as rp
from rp_torch.normalization.annealed import backward, log_mean
from rp_torch.sampling.engines import start_engine
from rp_torch.sampling.modes import fields_of

ROWS = {
    "retina-500": ("retina", partial(rp.AdaptedRP, n_projections=500)),
    "retina-2000": ("retina", partial(rp.AdaptedRP, n_projections=2000)),
    "hippocampus-10000": ("hippocampus", partial(rp.AdaptedRP, n_projections=10_000)),
    "cortex-1000": ("visual_cortex", rp.AdaptedRP),
    "random": ("visual_cortex", partial(rp.RPCircuit, n_projections=300)),
    "reshaped": ("visual_cortex", partial(rp.ReshapedRP, n_projections=300)),
    "homeostatic": ("visual_cortex", partial(rp.ReshapedRP, n_projections=300, total_weight=4)),
    "bounded": ("visual_cortex", partial(rp.ReshapedRP, n_projections=300, max_weight=1)),
}


def second_estimate(model, train):
    if (train.patterns.sum(1) == 0).float().mean() > 0.001:
        return rp.normalize(model, "silent", seed=1, tolerance=0.02)
    rng = np.random.default_rng(1)
    chains = start_engine(model, train.patterns[rng.integers(len(train), size=256)], rng)
    chains.sweep(512)
    inverse = log_mean(backward(chains, fields_of(train.patterns.numpy()), 2048))
    return -inverse.value, inverse.stderr


def measure(row):
    dataset, make = ROWS[row]
    train, test = reference_split(dataset)
    model = make(train.n_neurons, seed=0)
    started = time.process_time()
    report = rp.fit(model, train, seed=0, progress=False, normalize=False)
    seconds = time.process_time() - started
    other, error = second_estimate(model, train)
    log_z = rp.normalize(model, "ais", seed=0, tolerance=0.02 if train.n_neurons > 1000 else 0.005)
    print(
        f"{row}: {rp.evaluate(model, test).bits_per_pattern:.3f} bits in {seconds:.0f} s; log Z "
        f"{log_z.value:.3f} ± {log_z.stderr:.3f} and {other:.3f} ± {error:.3f}. {report.message}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(ROWS))
    rows = parser.parse_args().rows or ROWS
    if unknown := set(rows) - set(ROWS):
        parser.error(f"no row is called {unknown.pop()}")
    torch.set_num_threads(1)
    for row in rows:
        measure(row)
