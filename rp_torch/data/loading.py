"""The two ways in: `load_raster` for files and matrices, `bin_spikes` for spike times."""

import logging
import os
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rp_torch.data.binning import raster_from_spikes
from rp_torch.data.io.layouts.objects import read_object, read_trains
from rp_torch.data.io.sources import read_path
from rp_torch.data.io.tree import look_up
from rp_torch.data.matrices import raster_from_binned
from rp_torch.data.options import MAX_GIGABYTES, Options
from rp_torch.data.raster import Raster
from rp_torch.data.recording import Recording, Spikes
from rp_torch.data.units import check_unit_ids


def load_raster(
    path: Any,
    *,
    variable: str | None = None,
    bin_size: float = 0.02,
    neuron_axis: int | None = None,
    trial_axis: int | None = None,
    sample_rate: float | None = None,
    time_unit: str | None = None,
    start: float | None = None,
    stop: float | None = None,
    intervals: Any = None,
    trials: Any = None,
    events: Any = None,
    event_window: Any = None,
    labels: Any = None,
    units: Any = None,
    clusters: Any = "good",
    matrix_bin_size: float | None = None,
    threshold: float | None = None,
    columns: Any = None,
    decimal: str | None = None,
    encoding: str | None = None,
    max_gigabytes: float = MAX_GIGABYTES,
) -> Raster:
    """Read a recording as a `Raster`, and log one line that says what was read.

    Args:
        path: a MATLAB, NWB, HDF5, NumPy, JSON or text file; a Phy or Kilosort folder; or an array,
            sparse matrix, data frame, or pynapple or neo object in memory.
        variable: the variable to read where there are several, such as `"session.spikes"`.
            A number picks a cell, from 1: `"spikes.3"` is MATLAB's `spikes{3}`.
        bin_size: the width in seconds of the bins that spike times are cut into.
        neuron_axis: the axis of a matrix, or of a grid of cells, that holds the neurons.
        trial_axis: the axis that holds the trials in an array of three.
        sample_rate: samples per second, where times are in samples.
        time_unit: `"s"`, `"ms"` or `"us"`: the unit of the times in the file.
        start, stop: keep the whole bins between these times in seconds. Bins begin at `start`.
        intervals: rows of `[start, stop]` in seconds to keep.
        trials: rows of `[start, stop]` in seconds, each a trial.
        events, event_window: a trial from `event + event_window[0]` to `event + event_window[1]`.
        labels: one per trial. Like `intervals`, `trials` and `events`, it may also be the name of
            a variable in the file or of an NWB table or column.
        units: the ids of the units to keep, in the order wanted.
        clusters: the sorter's groups to keep: one, a list like `["good", "mua"]`, or `"all"`.
        matrix_bin_size: the width in seconds of a matrix's own bins. If it is below `bin_size`
            they are merged into bins of `bin_size`; without it a matrix is never rebinned.
        threshold: the value above which continuous activity, such as ΔF/F, counts as active.
        columns: a spike table's `[unit, time]` or `[unit, time, trial]` columns, by name or from 0.
        decimal, encoding: a text file's decimal mark and encoding, where they cannot be told.
        max_gigabytes: a larger raster is refused before it is allocated.
    """
    options = Options(**{name: value for name, value in locals().items() if name != "path"})
    if not isinstance(path, str | os.PathLike):
        recording, tree = read_object(path, options)
        return _finish(recording, _resolve_names(options, tree, recording))

    path = Path(path).expanduser()
    try:
        with ExitStack() as open_files:  # large arrays stay on disk until they are needed
            recording, tree = read_path(path, options, open_files)
            recording.notes.insert(0, f"from {path.resolve().name}")
            return _finish(recording, _resolve_names(options, tree, recording))
    except ValueError as error:
        raise ValueError(f"{path.resolve().name}: {error}") from error.__cause__


def bin_spikes(
    times_per_unit: Any,
    bin_size: float = 0.02,
    *,
    unit_ids: Any = None,
    sample_rate: float | None = None,
    time_unit: str | None = None,
    start: float | None = None,
    stop: float | None = None,
    intervals: Any = None,
    trials: Any = None,
    events: Any = None,
    event_window: Any = None,
    labels: Any = None,
    max_gigabytes: float = MAX_GIGABYTES,
) -> Raster:
    """Cut spike times into half-open bins; a neuron is 1 in the bins in which it fired.

    By default the bins lie on the multiples of `bin_size` and run from the bin of the first spike
    to that of the last. A time within rounding error below an edge counts as on it.

    Args:
        times_per_unit: an array of times in seconds for each unit, in any order, as a list or a
            dict by unit id; a pynapple `TsGroup`; or neo spike trains, a `Segment` or a `Block`.
        bin_size: the width of a bin in seconds.
        unit_ids: a name for each unit.

    The other options are those of `load_raster`.
    """
    given = dict(locals())
    options = Options(**{k: v for k, v in given.items() if k not in ("times_per_unit", "unit_ids")})
    spikes = read_trains(times_per_unit)
    if unit_ids is not None:
        spikes.unit_ids = check_unit_ids(unit_ids, spikes.n_neurons)
    return _finish(spikes, options, strict=False)


def _finish(recording: Recording, options: Options, *, strict: bool = True) -> Raster:
    if isinstance(recording, Spikes):
        raster = raster_from_spikes(recording, options, strict=strict)
    else:
        raster = raster_from_binned(recording, options)
    raster._origin = ", ".join(recording.notes)
    logging.getLogger("rp_torch").info("%s", raster)
    return raster


def _resolve_names(options: Options, tree: Any, recording: Recording) -> Options:
    """Replace the options that name a variable by its values. Its times share the spikes' clock."""
    ticks = options.ticks_per_second or getattr(recording, "ticks_per_second", None) or 1.0
    found: dict[str, Any] = {}
    for option in ("intervals", "trials", "events", "labels"):
        if isinstance(name := getattr(options, option), str):
            table = options.trials if isinstance(options.trials, str) else None
            values = look_up(tree, name, option, within=table)
            if option != "labels" and values.dtype.kind in "iuf":
                values = values.astype(np.float64) / ticks
            found[option] = values
    return replace(options, **found)
