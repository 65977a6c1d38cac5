"""From a file to a raster."""

import logging
from pathlib import Path

import numpy as np
from scipy import sparse

from rp_torch.data.raster import Raster


def load_raster(
    path: str | Path,
    *,
    variable: str | None = None,
    bin_size: float = 0.02,
    neuron_axis: int | None = None,
    matrix_bin_size: float | None = None,
) -> Raster:
    """Read a 0/1 matrix, or trials × neurons × bins, from a .mat, .npy or .npz file."""
    from scipy.io import loadmat

    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    contents = loadmat(path) if path.suffix == ".mat" else np.load(path)
    if isinstance(contents, np.ndarray):
        contents = {path.stem: contents}
    names = [name for name in contents if not name.startswith("__")]
    if variable is None and len(names) > 1:
        raise ValueError(f"{path.name} holds {names}. Choose one with variable.")
    matrix, trials = contents[variable or names[0]], None
    if matrix.ndim == 3:
        trials = np.repeat(np.arange(len(matrix)), matrix.shape[2])
        matrix = matrix.transpose(0, 2, 1).reshape(len(trials), -1)
    elif (np.argmin(matrix.shape) if neuron_axis is None else neuron_axis) == 0:
        matrix = matrix.T
    raster = Raster(
        matrix.tocsr() if sparse.issparse(matrix) else matrix,
        trials=trials,
        bin_size=matrix_bin_size,
    )
    logging.getLogger("rp_torch").info("%s", raster)
    return raster
