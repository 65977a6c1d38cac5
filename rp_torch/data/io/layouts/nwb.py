"""The units table of a Neurodata Without Borders 2 file."""

from typing import Any

import h5py
import numpy as np

from rp_torch.data.intervals import intersect, merge
from rp_torch.data.io.formats.hdf5 import read_hdf5, text
from rp_torch.data.io.tree import steps
from rp_torch.data.options import Options
from rp_torch.data.recording import Spikes
from rp_torch.data.units import abridge, distinct_ids, find_units


def read_units(file: h5py.File, options: Options) -> Spikes | None:
    """The spikes of `/units`, or of the table that `variable` names; None if there is no such.

    `spike_times` holds all units' times in seconds end to end, and `spike_times_index` the
    position at which each unit's times end.
    """
    if options.variable is not None:
        name = "/".join(step for step in steps(options.variable) if step != "spike_times")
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
    ids = distinct_ids(table["id"][()]) if "id" in table else None
    trains = _ragged(table, "spike_times")
    spikes = Spikes.from_trains(trains, unit_ids=ids, ticks_per_second=1.0)
    rows = np.arange(len(trains))
    if options.units is not None:
        rows = find_units(ids or range(len(trains)), options.units)
    spikes.observed = _observed(file, table, rows, spikes.times)
    return spikes


def _ragged(table: h5py.Group, column: str) -> list[np.ndarray]:
    """Each unit's part of a column."""
    values, ends = table[column][()], table[f"{column}_index"][()].astype(np.int64)
    if (np.diff(ends, prepend=0) < 0).any() or (ends[-1] if len(ends) else 0) != len(values):
        raise ValueError(f"{column}_index does not match {column}. Export the file again.")
    return np.split(values, ends[:-1])


def _observed(
    file: h5py.File, table: h5py.Group, rows: np.ndarray, times: np.ndarray
) -> np.ndarray | None:
    """The valid intervals in which all these units were observed; None if the file does not say."""
    limits = []
    if "obs_intervals_index" in table:
        intervals = _ragged(table, "obs_intervals")
        limits = [intervals[row] for row in rows if intervals[row].size]
    if "intervals/invalid_times/start_time" in file and times.size:
        invalid = file["intervals/invalid_times"]
        gaps = np.column_stack([invalid["start_time"], invalid["stop_time"]])
        if gaps.size:
            limits.append(np.r_[-np.inf, merge(gaps).ravel(), np.inf].reshape(-1, 2))
    if not limits:
        return None
    common = intersect(limits)
    common = np.nan_to_num(common, neginf=times.min(initial=0), posinf=times.max(initial=0))
    return common[common[:, 1] > common[:, 0]]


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
