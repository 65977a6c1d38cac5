"""How the time and memory of a fit grow with neurons, projections and patterns.

python benchmarks/scaling.py
"""

import time
import tracemalloc

import rp_torch as rp
from rp_torch.optim.loop import Loop

SIZES = [  # neurons, projections, patterns
    (100, 2000, 30_000),
    (1000, 2000, 30_000),
    (100, 20_000, 30_000),
    (100, 2000, 300_000),
]


def measure(n_neurons: int, n_projections: int, n_patterns: int) -> tuple[float, float, float]:
    """The seconds of set-up, those of a step in the first tested round, and the peak bytes."""
    raster = rp.data.synthetic(n_neurons, n_patterns)
    model = rp.RPCircuit(n_neurons, n_projections, seed=0)
    tracemalloc.start()
    start = time.perf_counter()
    algorithm = Loop(model, raster, seed=0).algorithm
    algorithm.step()
    set_up, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    while algorithm.iteration < 200:
        algorithm.step()
    start = time.perf_counter()
    for _ in range(50):
        algorithm.step()
    return set_up, (time.perf_counter() - start) / 50, peak


if __name__ == "__main__":
    measure(30, 4000, 1000), measure(30, 100, 1000)  # compile
    print("neurons  projections  patterns  set-up (s)  step (ms)  memory (MB)")
    for size in SIZES:
        set_up, step, peak = measure(*size)
        sizes = "{:7,}{:13,}{:10,}".format(*size)
        print(f"{sizes}{set_up:12.2f}{step * 1e3:11.1f}{peak / 1e6:13.0f}")
