"""The units table of a Neurodata Without Borders 2 file."""

from typing import Any

import h5py
import numpy as np

from rp_torch.data.readers.hdf5 import read_hdf5, text
from rp_torch.data.readers.tree import steps
from rp_torch.data.recording import Spikes
from rp_torch.data.units import abridge, distinct_ids


def read_units(file: h5py.File, variable: str | None) -> Spikes | None:
    """The spikes of `/units`, or of the table that `variable` names; None if there is no such.

    `spike_times` holds all units' times in seconds end to end, and `spike_times_index` the
    position at which each unit's times end.
    """
    if variable is not None:
        name = "/".join(step for step in steps(variable) if step != "spike_times")
        names = [name] if name and _is_units(file.get(name)) else []
    elif _is_units(file.get("units")):
        names = ["units"]
    else:
        names = []
        file.visititems(lambda name, node: names.append(name) if _is_units(node) else None)
    if len(names) > 1:
        raise ValueError(f"It has the units tables {abridge(names)}. Choose one with variable.")
    if not names:
        return None

    table = file[names[0]]
    times, ends = table["spike_times"][()].ravel(), table["spike_times_index"][()].astype(np.int64)
    if (np.diff(ends, prepend=0) < 0).any() or (ends[-1] if len(ends) else 0) != len(times):
        raise ValueError("spike_times_index does not match spike_times. Export the file again.")
    ids = distinct_ids(table["id"][()]) if "id" in table else None
    return Spikes.from_trains(np.split(times, ends[:-1]), unit_ids=ids, ticks_per_second=1.0)


def read_intervals(file: h5py.File) -> dict[str, Any]:
    """The tables of trials, epochs and stimuli, as a tree."""
    return {
        text(name): {
            column: read_hdf5(values)
            for column, values in table.items()
            if isinstance(values, h5py.Dataset) and not values.dtype.names  # not links to series
        }
        for name, table in file.get("intervals", {}).items()
        if isinstance(table, h5py.Group)
    }


def _is_units(node: Any) -> bool:
    return isinstance(node, h5py.Group) and "spike_times" in node and "spike_times_index" in node
