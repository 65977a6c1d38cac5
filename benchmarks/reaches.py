"""Hand velocity decoded from motor cortex by `rp.decode`, beside the usual decoders. Two minutes.

    RP_TORCH_DATA=folder/of/center_out_data.mat python benchmarks/reaches.py

Every fourth trial is for testing, and R² is the mean over the two axes. The usual decoders are
written out here: a ridge regression on the counts from 8 bins before to 4 after, or to the bin
itself, and then the mean velocity of the 60 training bins with the nearest cross-fitted outputs.
"""

import os
import warnings
from pathlib import Path
from time import process_time

import numpy as np
from scipy.spatial import KDTree

import rp_torch as rp


def usual(raster: rp.Raster, is_test: np.ndarray, name: str, n_later: int) -> list[float]:
    """The test R² of the Wiener filter, and of nearest neighbours on its output."""
    counts, truth, trials = raster.counts.numpy(), raster.covariates[name], raster.trials
    columns = [
        np.roll(counts, lag, axis=0) * (np.roll(trials, lag) == trials)[:, None]
        for lag in range(-n_later, 9)
    ]
    x = np.column_stack([*columns, np.full(len(counts), 100)]).astype(np.float32)
    folds = np.where(is_test, 5, np.unique(trials, return_inverse=True)[1] % 5)
    grams = np.stack([x[folds == k].T @ x[folds == k] for k in range(5)], dtype=np.float64)
    sums = np.stack([x[folds == k].T @ truth[folds == k] for k in range(5)])
    outputs = np.empty(truth.shape)
    for k in range(6):
        fitted = np.arange(5) != k
        gram = grams[fitted].sum(0) + 1000 * np.eye(x.shape[1])
        outputs[folds == k] = x[folds == k] @ np.linalg.solve(gram, sums[fitted].sum(0))
    nearest = KDTree(outputs[~is_test]).query(outputs[is_test], 60)[1]
    estimates, seen = (outputs[is_test], truth[~is_test][nearest].mean(1)), truth[is_test]
    return [1 - (np.square(its - seen).mean(0) / seen.var(0)).mean() for its in estimates]


def ours(model: rp.Conditional, raster: rp.Raster, is_test: np.ndarray, name: str) -> None:
    started, test = process_time(), raster[is_test]
    rp.fit(model, raster[~is_test], seed=0, progress=False)
    print(f"{model.drives[0]}, counts={model.counts}: fitted in {process_time() - started:.0f} s")
    for method in ("auto", "likelihood"):
        for causal in (False, True):
            decoded = rp.decode(model, test, name, causal=causal, method=method)
            r2, covered = (
                decoded.scores(test.covariates[name]).r2,
                decoded.covers(test.covariates[name]),
            )
            print(
                f"  {decoded}: R² {r2.decoded:.3f}, {covered.mean():.1%} covered; "
                f"Wiener {r2.wiener:.3f}, chance {r2.chance:.3f}",
                flush=True,
            )


def main() -> None:
    path = Path(os.environ["RP_TORCH_DATA"], "center_out_data.mat")
    warnings.filterwarnings("ignore", "Counts above 1")
    raster = rp.load_raster(path, variable="trial_data.M1_spikes", covariates="vel")
    is_test, n = raster.trials % 4 == 3, raster.n_neurons
    for label, n_later in (("two-sided", 4), ("causal", 0)):
        wiener, neighbours = usual(raster, is_test, "vel", n_later)
        print(f"{label}: Wiener filter {wiener:.3f}, then nearest neighbours {neighbours:.3f}")
    for counts, lags in ((False, None), (True, None), (True, [-2])):
        model = rp.Conditional(None, rp.drives.Tuning(n, "vel", lags=lags), counts=counts)
        ours(model, raster, is_test, "vel")


if __name__ == "__main__":
    main()
