"""CPU time of `encoding` and `landscape`: `python benchmarks/states.py [encoding | landscape]`."""

import sys
from collections.abc import Callable
from functools import partial
from time import process_time

import numpy as np
from calibration import slow

import rp_torch as rp
from rp_torch.analysis import encoding, landscape


def show(name: str, call: Callable[[], object], describe: Callable = repr) -> None:
    started = process_time()
    result = call()
    print(f"{name:<52}{process_time() - started:7.1f} s   {describe(result)}", flush=True)


def discoveries(table) -> str:
    found = table.assign(found=table.q_value <= 0.05).groupby("covariate", sort=False).found.sum()
    return ", ".join(f"{name}: {count}" for name, count in found.items())


def place_cells(n_neurons: int = 1000, n_bins: int = 70_000) -> rp.Raster:
    """Half of the neurons have a place field. None is tuned to the speed or the angle."""
    rng = np.random.default_rng(0)
    place = np.tanh(np.column_stack([slow(rng, n_bins, 100), slow(rng, n_bins, 100)]))
    counts = np.empty((n_neurons, n_bins), np.uint8)
    for k, row in enumerate(counts):
        field = np.exp(-((place - rng.uniform(-1, 1, 2)) ** 2).sum(1) / 0.1)
        row[:] = rng.poisson(0.02 + 0.3 * field * (k % 2))
    speed, angle = np.exp(slow(rng, n_bins, 50)), rng.normal(0, 10, n_bins).cumsum() % 360
    return rp.Raster(counts.T).with_covariates(place=place, speed=speed, angle=angle)


def time_encoding() -> None:
    raster = rp.data.load_dataset("head_direction")
    call = partial(encoding, raster, "angle", period={"angle": 2 * np.pi})
    show("19 head-direction cells", call, discoveries)
    raster = place_cells()
    for names in (["place"], ["place", "speed", "angle"]):
        call = partial(encoding, raster, names, period={"angle": 360})
        show(f"1,000 neurons × 70,000 bins: {', '.join(names)}", call, discoveries)


def time_landscape() -> None:
    raster = rp.data.load_dataset("retina")
    for model in (rp.RPCircuit(160, 2000, seed=0), rp.Pairwise(160), rp.Mixture(160, seed=0)):
        rp.fit(model, raster[:20_000], seed=0, progress=False)
        landscape(model, raster[:100])  # compiles the kernels
        show(f"retina, {type(model).__name__}", partial(landscape, model, raster))


if __name__ == "__main__":
    for name in sys.argv[1:] or ["encoding", "landscape"]:
        {"encoding": time_encoding, "landscape": time_landscape}[name]()
