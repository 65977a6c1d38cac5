"""Head direction decoded by `rp.decode`, beside the usual decoder. About a minute.

    python benchmarks/decoding.py

Every fourth of 40 blocks in time is for testing. The usual decoder takes the spike counts in a
centred window as independent Poisson draws, with a flat prior, and reads the most probable angle.
Then the angle is decoded as a place on a circular track, and with arcs left out of training.
"""

import warnings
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


def circular_track(raster: rp.Raster, is_test: np.ndarray) -> None:
    """The same spikes, with the angle as a position in a plane whose middle is never visited."""
    angle = raster.covariates["angle"]
    raster = raster.with_covariates(place=200 * np.c_[np.cos(angle), np.sin(angle)])
    model = rp.Conditional(None, rp.drives.Tuning(raster.n_neurons, "place"))
    rp.fit(model, raster[~is_test], seed=0, progress=False)
    decoded, truth = rp.decode(model, raster[is_test], "place"), raster[is_test].covariates["place"]
    error, radius = np.median([decoded.errors(truth), np.hypot(*decoded.estimate.T)], axis=1)
    covered = decoded.covers(truth).mean()
    print(f"Track of radius 200: error {error:.1f}, radius {radius:.0f}, {covered:.1%} covered")


def unseen_arc(raster: rp.Raster, is_test: np.ndarray, start: int, width: int) -> None:
    is_unseen = (np.degrees(raster.covariates["angle"]) - start) % 360 < width
    model = rp.Conditional(None, rp.drives.Tuning(raster.n_neurons, "angle", period=TURN))
    rp.fit(model, raster[~is_test & ~is_unseen], seed=0, progress=False)
    for name, mask in (("outside", ~is_unseen), ("inside", is_unseen)):
        test, results = raster[is_test & mask], []
        for options in ({}, {"smooth": False}):
            with warnings.catch_warnings(record=True, action="always") as said:
                covered = rp.decode(model, test, "angle", **options).covers(
                    test.covariates["angle"]
                )
            results.append(f"{covered.mean():.0%} covered, {'warns' if said else 'silent'}")
        print(
            f"{width}° from {start}° left out, {name}:", "; unsmoothed ".join(results), flush=True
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
            print(f"  {decoded}", np.degrees(decoded.scores(truth)).round(1).to_dict("index"))

    circular_track(raster, is_test)
    for width in (180, 90):
        for start in range(0, 360, width):
            unseen_arc(raster, is_test, start, width)
    unseen_arc(raster, is_test, 100, 45)


if __name__ == "__main__":
    main()
