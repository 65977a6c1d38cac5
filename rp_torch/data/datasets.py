"""Public recordings by name."""

import hashlib
import logging
import os
import time
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np
from scipy.io import loadmat

from rp_torch.data.loading import load_raster
from rp_torch.data.raster import Raster
from rp_torch.data.units import Units
from rp_torch.errors import ArgumentError

HOST = "https://raw.githubusercontent.com"
PAUSES = (0.5, 2.0, 5.0)  # in seconds, before each further try of a download
_MAOZ = "orimaoz/rp_learning_rule/9b168c393b3c481af56e0d49f7c39bba286dbde9/data"


def _read_matrix(path: Path, bin_size: float | None) -> Raster:
    return load_raster(path, bin_size=bin_size or 0.02, matrix_bin_size=bin_size)


def _read_retina(path: Path, bin_size: float | None) -> Raster:
    raster = _read_matrix(path, bin_size)
    repeats = raster.runs  # each repeat of the movie is a segment
    return raster.with_covariates(frame=np.arange(len(raster)) - np.searchsorted(repeats, repeats))


def _read_head_direction(path: Path, bin_size: float | None) -> Raster:
    """Each bin has the nearest tracking sample and its time. Untracked bins are not in the file."""
    variables = loadmat(path, variable_names=["Qrun", "angRun"])
    stamps, angles = variables["angRun"].T
    rows = np.arange(len(stamps))
    first = np.maximum.accumulate(rows * (np.diff(stamps, prepend=-np.inf) > 0.1))
    times = stamps[first] + (rows - first) * np.float64(bin_size)
    raster = Raster(variables["Qrun"], bin_size=bin_size, times=times)
    return raster.with_covariates(angle=angles)


class Dataset(NamedTuple):
    location: str  # repository/commit/path
    sha256: str
    bin_size: float | None
    read: Callable[[Path, float | None], Raster] = _read_matrix


DATASETS = {
    "visual_cortex": Dataset(
        f"{_MAOZ}/visual_50.mat",
        "4238a8e99b7851d049c589663dd0d8e1c03b9f6e780470de32ca81ffa003275a",
        0.02,
    ),
    "prefrontal_cortex": Dataset(
        f"{_MAOZ}/prefrontal_50.mat",
        "1e8f122bdab4dd5a999e2e083ef8687bc46b534c6674cab64ca03d250d0aff0f",
        0.02,
    ),
    "retina": Dataset(
        "Harshahi/GangCellsVis/9cacb7292aae02f396e4440c83f0970398e4bb3b/bint_fishmovie32_100.mat",
        "50fa85a05950b76033809c8468f70c91fcd0c76d04587a685c1b76085f7f4dae",
        0.02,
        _read_retina,
    ),
    "hippocampus": Dataset(
        "ChrisWLynn/Minimal_computation/43c18e3761c5f68914aeb059516d53ebe15af06d/"
        "data_mouse_hippocampus.mat",
        "909bc6dde01529b84c99d4959f93a2dbff1c6f3968aec6b8aa91707e4cbaa949",
        None,
    ),
    "head_direction": Dataset(
        "PeyracheLab/Class-Decoding/43ff5a6912b1f54f61ba131fe5ec9f0a362bd5cb/dataHD.mat",
        "4cadf140878e97587631dd343b6a861329e89e9e9d59a7b6a10f23c1d162e62e",
        0.01,
        _read_head_direction,
    ),
}


def load_dataset(name: str, *, units: Units | None = None) -> Raster:
    """Read a public recording by its name.

    The file is looked for in the folder `RP_TORCH_DATA`, then in the user's cache, and is
    otherwise downloaded into the cache. Wherever it comes from, its checksum must match.

    Args:
        name: `"visual_cortex"`, `"prefrontal_cortex"`, `"hippocampus"`, `"retina"`, which has the
            covariate `frame` of its movie, or `"head_direction"`, which has `angle` in radians.
        units: the ids of the units to keep, in the order wanted. They count from 0.

    Returns:
        Its raster.
    """
    path = dataset_path(name)
    raster = DATASETS[name].read(path, DATASETS[name].bin_size)
    return raster if units is None else raster.select(units)


def dataset_path(name: str) -> Path:
    """The checked file of a named data set, which may hold more than `load_dataset` reads."""
    if name not in DATASETS:
        raise ArgumentError(
            f"There is no data set {name!r}. Choose from {', '.join(DATASETS)}, "
            "or read a file of your own with load_raster.",
            "name",
        )
    dataset = DATASETS[name]
    filename, url = PurePosixPath(dataset.location).name, f"{HOST}/{dataset.location}"
    folder = os.environ.get("RP_TORCH_DATA")
    if folder and (path := Path(folder).expanduser() / filename).is_file():
        if hashlib.sha256(path.read_bytes()).hexdigest() != dataset.sha256:
            raise ValueError(
                f"{path} is not the {name} data set: its checksum differs. Delete it to have it "
                "downloaded, or read it as it is with load_raster."
            )
        return path

    import pooch

    cache = Path(pooch.os_cache("rp-torch"))
    if not (cache / filename).exists():
        logging.getLogger("rp_torch").info("Downloading the %s data set to %s", name, cache)
    for pause in (0, *PAUSES):
        time.sleep(pause)
        try:
            return Path(pooch.retrieve(url, f"sha256:{dataset.sha256}", fname=filename, path=cache))
        except (OSError, ValueError) as error:  # the errors of requests are OSErrors
            failure = error
            if getattr(getattr(error, "response", None), "status_code", None) in (404, 410):
                break
    damaged = not isinstance(failure, OSError)
    cause = "its checksum differs" if damaged else type(failure).__name__
    raise (ValueError if damaged else FileNotFoundError)(
        f"The {name} data set could not be downloaded ({cause}). Fetch {url} by other means "
        "and set RP_TORCH_DATA to the folder that holds it."
    ) from failure
