"""MATLAB files up to v7 as trees. Version 7.3 is HDF5."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from rp_torch.data.io.tree import Unreadable, cells

OBJECT = (
    "It holds a MATLAB object, such as a table or a string array, which only MATLAB can read. "
    "Convert it with table2struct or cellstr and save it again, or use writetable."
)


def read_matlab(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.filterwarnings("ignore", "Duplicate variable name")  # every object is "None"
        variables = loadmat(file)
    return {name: _convert(value) for name, value in variables.items() if name[:2] != "__"}


def _convert(value: Any) -> Any:
    if sparse.issparse(value):
        return value
    if type(value).__name__ in ("MatlabOpaque", "MatlabFunction"):
        return Unreadable(OBJECT)
    if not isinstance(value, np.ndarray) or value.size == 0:
        return np.empty(0)
    if names := value.dtype.names:
        structs = [{name: _convert(record[name]) for name in names} for record in value.flat]
        return structs[0] if len(structs) == 1 else cells(structs).reshape(value.shape)
    if value.dtype == object:
        return cells([_convert(item) for item in value.flat]).reshape(value.shape)
    if value.dtype.kind == "U":
        return str(value.item()) if value.size == 1 else np.char.rstrip(value)
    return value
