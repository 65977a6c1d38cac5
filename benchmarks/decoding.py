"""Head direction decoded by `rp.decode`, beside the usual decoder. About 25 seconds.

    python benchmarks/decoding.py

Every fourth of 40 blocks in time is for testing. The usual decoder takes the spike counts in a
centred window as independent Poisson draws, with a flat prior, and reads the most probable angle.
"""

from time import perf_counter as now

import numpy as np
from scipy.io import loadmat
from scipy.ndimage import gaussian_filter1d, uniform_filter1d
from scipy.special import softmax

import rp_torch as rp
from rp_torch.data.datasets import dataset_path

TURN, POINTS = 2 * np.pi, 120


def show(name: str, errors: np.ndarray, covered: np.ndarray, seconds: float) -> None:
    median, mean = np.degrees([np.median(errors), errors.mean()])
    print(f"{name:<34}{median:7.1f}°{mean:7.1f}°{covered.mean():10.1%}{seconds:9.2f}", flush=True)


def usual(counts: np.ndarray, angles: np.ndarray, is_test: np.ndarray, window: int) -> None:
    cells = (angles % TURN / TURN * POINTS).astype(int) % POINTS
    visits = np.bincount(cells[~is_test], minlength=POINTS)
    sums = np.stack([np.bincount(cells[~is_test], c, POINTS) for c in counts[~is_test].T], axis=1)
    rates = gaussian_filter1d(sums / visits[:, None], 2, axis=0, mode="wrap") + 1e-6
    started = now()
    means = uniform_filter1d(counts, window, axis=0)[is_test]
    posterior = softmax(window * (means @ np.log(rates).T - rates.sum(1)), axis=1)
    estimate, seconds = (posterior.argmax(1) + 0.5) * TURN / POINTS, now() - started
    errors = np.abs(np.angle(np.exp(1j * (estimate - angles[is_test]))))
    own = np.take_along_axis(posterior, cells[is_test, None], axis=1)
    show(
        f"Poisson, {10 * window} ms", errors, (posterior * (posterior > own)).sum(1) < 0.9, seconds
    )


def main() -> None:
    raster = rp.data.load_dataset("head_direction")
    is_test = np.arange(len(raster)) * 40 // len(raster) % 4 == 3
    train, test, n = raster[~is_test], raster[is_test], raster.n_neurons
    print(f"{'':<34}{'median':>8}{'mean':>8}{'in 90%':>10}{'seconds':>9}")
    counts = loadmat(dataset_path("head_direction"))["Qrun"].astype(float)
    for window in (10, 20, 40, 80):
        usual(counts, raster.covariates["angle"], is_test, window)

    truth = test.covariates["angle"]
    for name, past in (("Tuning", []), ("Tuning + History", [rp.drives.History(n)])):
        model = rp.Conditional(None, rp.drives.Tuning(n, "angle", period=TURN), *past)
        rp.fit(model, train, seed=0, progress=False)
        for options in ({}, {"causal": True}, {"smooth": False}):
            started = now()
            decoded, seconds = rp.decode(model, test, "angle", **options), now() - started
            label = ", ".join([name, *(f"{key}={value}" for key, value in options.items())])
            show(label, decoded.errors(truth), decoded.covers(truth), seconds)


if __name__ == "__main__":
    main()
