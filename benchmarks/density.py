"""The circuit on standard sets for density estimation: `python benchmarks/density.py [SET ...]`.

It reads SET.train.data, SET.valid.data and SET.test.data in the folder `density` of RP_TORCH_DATA,
as they come from github.com/UCLA-StarAI/Density-Estimation-Datasets. A model is fitted to the first
two together and scored on the third, in nats per row. Seconds include wiring and normalizing.

log Z is then annealed again from the model back to independent neurons, on chains that start at
rows of the data. The forward estimate errs low and this one errs high, so they bracket the truth.
"""

import argparse
import os
import time
from pathlib import Path

import numpy as np
import torch

import rp_torch as rp
from rp_torch.normalization import ais
from rp_torch.sampling.modes import fields_of


def read(name, *parts):
    folder = Path(os.environ["RP_TORCH_DATA"], "density")
    files = (folder / f"{name}.{part}.data" for part in parts)
    return np.concatenate([np.loadtxt(file, np.uint8, delimiter=",") for file in files])


def backward_log_z(model, rows):
    rng = np.random.default_rng(0)
    chains = ais.silent_chains(model, 256, rng)
    chains.place(torch.from_numpy(rng.choice(rows, 256)))
    chains.sweep(500)
    inverse = ais.log_mean(ais.backward(chains, fields_of(rows), 2000))
    return -inverse.value, inverse.stderr


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=["nltcs", "plants", "jester", "dna"])
    parser.add_argument("--auto", action="store_true", help="rp.autofit in place of from_data")
    options = parser.parse_args()
    for name in options.sets:
        train, test = read(name, "train", "valid"), read(name, "test")
        wall, cpu = time.perf_counter(), time.process_time()
        if options.auto:
            model = rp.autofit(train, seed=0, progress=False)
        else:
            rp.fit(model := rp.RPCircuit.from_data(train, seed=0), train, seed=0, progress=False)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        result = rp.evaluate(model, test)
        nats, stderr = np.log(2) * np.array([result.bits_per_pattern, result.stderr])
        print(f"{name}: {nats:.3f} ± {stderr:.3f} nats in {wall:.0f} s ({cpu:.0f} s of CPU)")
        if options.auto:
            print(model.search, flush=True)
        else:
            both = (*model.normalizer, *backward_log_z(model, train))
            print("  log Z {:.3f} ± {:.3f}, backward {:.3f} ± {:.3f}".format(*both), flush=True)


if __name__ == "__main__":
    main()
