"""The figures of docs/stream.md: `python benchmarks/stream.py PART`, each in under a minute.

speed     the time of a step, beside that of the batch function on one pattern
learning  one pass over visual cortex, and the stated error of its surprises
"""

import argparse
import copy
import time

import numpy as np
import torch
from splits import reference_split

import rp_torch as rp

BITS = 1 / np.log(2)


def timed(name, step, patterns, pause=0.0, **covariates):
    """Prints the wall and CPU time of `step` in µs, with `pause` seconds between the patterns."""
    times = np.empty((len(patterns), 2))
    for row, x in enumerate(patterns):
        values = {key: column[row] for key, column in covariates.items()}
        cpu, wall = time.thread_time(), time.perf_counter()
        step(x, **values)
        times[row] = time.perf_counter() - wall, time.thread_time() - cpu
        if pause:
            time.sleep(pause)
    figures = np.percentile(1e6 * times, [50, 99, 100], axis=0).T.ravel()
    print(f"{name:<36}", *(f"{value:9.1f}" for value in figures), flush=True)


def speed():
    train, test = reference_split("visual_cortex")
    x, circuit, mixture = test.patterns.numpy(), rp.RPCircuit(50, 2000, seed=0), rp.Mixture(50, 64)
    rp.fit(circuit, train[:20_000], seed=0, progress=False)
    rp.normalize(mixture)
    print(f"{'µs of wall time, then of CPU time':<36}", *["   median       99%   longest"] * 2)
    timed("circuit, model.surprise", circuit.surprise, x[:2000])
    timed("circuit", rp.Stream(circuit).step, x)
    timed("circuit, from tensors", rp.Stream(circuit).step, test.patterns)
    timed("circuit, a bin each ms", rp.Stream(circuit).step, x[:5000], 1e-3)
    for name, patterns, pause in (("", x, 0), (", a bin each ms", x[:10_000], 1e-3)):
        stream = rp.Stream(copy.deepcopy(circuit), learn=True)
        timed(f"circuit, learning{name}", stream.step, patterns, pause)
    timed("mixture of 64", rp.Stream(mixture).step, x[:2000])
    with_past = rp.Conditional(circuit, rp.drives.History(50))
    timed("circuit + History, annealed", rp.Stream(with_past, seed=0).step, x[:300])

    raster = rp.data.load_dataset("head_direction")[:60_000]
    train, test, n = raster[:50_000], raster[50_000:], raster.n_neurons
    tuning = rp.drives.Tuning(n, "angle", period=2 * np.pi)
    model = rp.Conditional(None, tuning, rp.drives.History(n))
    rp.fit(model, train, seed=0, progress=False)
    x, angle = test.patterns.numpy()[:5000], test.covariates["angle"]
    timed("head direction, Tuning + History", rp.Stream(model).step, x, angle=angle)
    timed("the same, decoding", rp.Stream(model, decode="angle").step, x)


def learning():
    raster = rp.data.load_dataset("visual_cortex")
    batch, x = rp.RPCircuit(50, 2000, seed=0), raster.patterns.numpy()
    rp.fit(batch, raster, seed=0, progress=False)
    print(f"batch fit: {BITS * batch.log_prob(raster).mean():.3f} bits per pattern")
    shuffled = x[np.random.default_rng(0).permutation(len(x))]
    for name, patterns in (("as recorded", x), ("shuffled", shuffled)):
        model = rp.RPCircuit(50, 2000, seed=0)
        stream, surprises, copies = rp.Stream(model, learn=True, seed=0), [], []
        started = time.process_time()
        for part in np.array_split(patterns, 18):
            surprises += map(stream.step, part)
            copies.append(stream._scoring._track)
        seconds = time.process_time() - started
        rp.normalize(model, seed=0)
        last = np.mean(surprises[-60_000:]), batch.surprise(patterns[-60_000:]).mean()
        print(
            f"{name}: the model ends at {BITS * model.log_prob(raster).mean():.3f} bits after "
            f"{seconds:.0f} s of CPU time; the last 60,000 surprises are {BITS * last[0]:.3f} "
            f"bits, and {BITS * last[1]:.3f} under the batch fit"
        )
        errors = []
        for track in copies:
            model.readout.weight.data = torch.from_numpy(track.readout).float()
            errors.append(
                [track.log_z.value - rp.normalize(model, seed=1).value, track.log_z.stderr]
            )
        actual, stated = np.sqrt(np.square(errors).mean(0))
        print(f"  log Z of 18 copies is off by {actual:.3f} nats (RMS), with {stated:.3f} stated")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["speed", "learning"])
    {"speed": speed, "learning": learning}[parser.parse_args().part]()
