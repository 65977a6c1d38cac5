"""Compiling the kernels on a new machine, while the job imports Lightning and reads its data."""

import sys
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import numpy as np
import scipy.linalg  # noqa: F401 (its BLAS must be loaded before the job limits the threads)

import rp_torch as rp
from rp_torch.background import in_background
from rp_torch.cli.train.config import Config
from rp_torch.kernels.cache import has_compiled


def warming_up(config: Config) -> AbstractContextManager[object]:
    """A second process fills the cache with what a job of this kind calls, if it is not there."""
    has_drives = bool(config["drive"])
    if "lightning" in sys.modules or has_compiled("drives" if has_drives else "chains"):
        return nullcontext()
    return in_background(partial(_small_job, has_drives, config["counts"]))


def _small_job(has_drives: bool, counts: bool) -> None:
    """The job compiles what it needs first, so this begins with what takes longest."""
    n = 24
    raster, circuit = rp.data.synthetic(n, 512), rp.RPCircuit(n, 64, seed=0)
    rp.fit(circuit, raster, seed=0, progress=False, max_iterations=2, normalize=False)
    if has_drives:
        waving = raster.with_covariates(wave=np.sin(np.arange(len(raster)) / 10))
        drives = rp.drives.History(n), rp.drives.Tuning(n, "wave")
        rp.fit(rp.Conditional(None, *drives, counts=counts), waving, seed=0, progress=False)
    rp.normalize(circuit, "ais", seed=0, progress=False, tolerance=1)
    rp.analysis.couplings(circuit, raster, neurons=[0, 1])
