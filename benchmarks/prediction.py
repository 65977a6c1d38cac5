"""Co-smoothing on the public recordings: test bits per spike of every fourth neuron.

    python benchmarks/prediction.py [cortex] [retina] [reaches]

Each recording is fitted with no energy and with a k-pairwise one, first without the past and then
with it. For counts, the energy of independent neurons is a control for the departure from Poisson.
`center_out_data.mat` must be in the folder that RP_TORCH_DATA names.
"""

import os
import sys
from pathlib import Path
from time import process_time

import numpy as np

import rp_torch as rp

SCORED = 6000  # test bins


def cortex() -> tuple[rp.Raster, np.ndarray, list[rp.drives.Drive]]:
    """The first 80,000 bins, with no context. Every fourth of 40 blocks is for testing."""
    raster = rp.data.load_dataset("visual_cortex")[:80_000]
    return raster, np.arange(80_000) // 2000 % 4 == 3, [rp.drives.Constant(raster.n_neurons)]


def retina() -> tuple[rp.Raster, np.ndarray, list[rp.drives.Drive]]:
    """The first 60 repeats, given the time in the movie. Every tenth repeat is for testing."""
    raster = rp.data.load_dataset("retina")[: 60 * 953]
    raster = raster.with_covariates(time=np.arange(len(raster)) % 953 * 0.02)
    return raster, raster.runs % 10 == 9, [rp.drives.Tuning(raster.n_neurons, "time")]


def reaches() -> tuple[rp.Raster, np.ndarray, list[rp.drives.Drive]]:
    """Counts given the hand's velocity 100 ms later. Every fourth trial is for testing."""
    path = Path(os.environ["RP_TORCH_DATA"]) / "center_out_data.mat"
    raster = rp.load_raster(path, variable="M1_spikes", covariates=["vel", "target_direction"])
    return raster, raster.runs % 4 == 3, [rp.drives.Tuning(raster.n_neurons, "vel", lags=[-2])]


def main() -> None:
    recordings = {read.__name__: read for read in (cortex, retina, reaches)}
    for name in sys.argv[1:] or recordings:
        raster, is_test, context = recordings[name]()
        train, test, n = raster[~is_test], raster[is_test][:SCORED], raster.n_neurons
        counts = name == "reaches"
        for past in ([], [rp.drives.History(n, coupled=False)]):
            for energy in (None, *[rp.Independent(n)] * counts, rp.KPairwise(n)):
                started = process_time()
                model = rp.Conditional(energy, *context, *past, counts=counts)
                rp.fit(model, train, seed=0, progress=False)
                score = rp.evaluation.cosmoothing(model, test, slice(None, None, 4))
                print(
                    f"{name}, {'own' if past else 'no'} past, energy {type(energy).__name__}: "
                    f"{score.value:.4f} ± {score.stderr:.4f} ({process_time() - started:.0f} s)",
                    flush=True,
                )


if __name__ == "__main__":
    main()
