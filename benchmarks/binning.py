"""Time and memory of binning spikes: `python benchmarks/binning.py`."""

import time
import tracemalloc

import numpy as np

from rp_torch.data import bin_spikes

N_NEURONS = 200
RATE = 5.0  # Hz, so that ten times the spikes make ten times the recording


def measure(n_spikes: int) -> tuple[float, float]:
    """CPU seconds and peak megabytes for Poisson trains in no order, in 20 ms bins."""
    duration = n_spikes / (N_NEURONS * RATE)
    trains = list(np.random.default_rng(0).uniform(0, duration, (N_NEURONS, n_spikes // N_NEURONS)))
    seconds = []
    for _ in range(3):
        started = time.process_time()
        bin_spikes(trains)
        seconds.append(time.process_time() - started)
    tracemalloc.start()
    bin_spikes(trains)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds), peak / 1e6


if __name__ == "__main__":
    print(f"{'spikes':>12} {'CPU s':>8} {'peak MB':>8}")
    for n_spikes in (1_000_000, 10_000_000):
        seconds, megabytes = measure(n_spikes)
        print(f"{n_spikes:>12,} {seconds:>8.3f} {megabytes:>8.0f}")
