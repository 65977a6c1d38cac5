"""The two ways in: `load_raster` for files and matrices, `bin_spikes` for spike times."""

import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from rp_torch.checks import warn
from rp_torch.data.alignment import Covariate, attach, take_rows
from rp_torch.data.binning import raster_from_spikes
from rp_torch.data.clock import ticks_per_second, unwrap
from rp_torch.data.errors import Alternative, ReadError, decoding, naming
from rp_torch.data.intervals import without_invalid
from rp_torch.data.io.covariates import find_covariates
from rp_torch.data.io.layouts.objects import read_object, read_trains
from rp_torch.data.io.names import mentions
from rp_torch.data.io.registry import open_source, read_recording
from rp_torch.data.io.source import Source
from rp_torch.data.io.variables import Variables, resolve_names
from rp_torch.data.matrices import cut, raster_from_binned, warn_of_clipping
from rp_torch.data.options import MAX_GIGABYTES, ColumnNames, Covariates, Missing, Options
from rp_torch.data.plausibility import check_reading
from rp_torch.data.quality import choose_clusters
from rp_torch.data.raster import Raster
from rp_torch.data.recording import Recording, Spikes
from rp_torch.data.units import UnitId, Units, check_unit_ids


def load_raster(
    path: object,
    *,
    variable: str | None = None,
    bin_size: float = 0.02,
    neuron_axis: int | None = None,
    trial_axis: int | None = None,
    sample_rate: float | None = None,
    time_unit: str | None = None,
    start: float | None = None,
    stop: float | None = None,
    intervals: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    events: ArrayLike | None = None,
    event_window: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    units: Units | None = None,
    clusters: Sequence[str] | str = "good",
    matrix_bin_size: float | None = None,
    threshold: float | None = None,
    columns: ColumnNames | None = None,
    covariates: Covariates | None = None,
    missing: Missing | None = None,
    interpolation: str | Mapping[str, str] | None = None,
    frame_rate: float | Mapping[str, float] | None = None,
    covariate_time_unit: str | Mapping[str, str] | None = None,
    covariate_offset: float | Mapping[str, float] | None = None,
    min_likelihood: float | Mapping[str, float] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    max_gigabytes: float = MAX_GIGABYTES,
) -> Raster:
    """Read a recording as a `Raster`, and log one line that says what was read.

    Args:
        path: a file or folder in one of the formats of `docs/data.md`; or an array, sparse matrix,
            data frame, or pynapple or neo object in memory.
        variable: the variable to read where there are several, such as `"session.spikes"`.
            A number picks a cell, from 1: `"spikes.3"` is MATLAB's `spikes{3}`.
        bin_size: the width in seconds of the bins that spike times are cut into.
        neuron_axis: the axis of a matrix, or of a grid of cells, that holds the neurons.
        trial_axis: the axis that holds the trials. With no other axis for neurons, there is one.
        sample_rate: samples per second, where times are in samples.
        time_unit: `"s"`, `"ms"` or `"us"`: the unit of the times in the file.
        start, stop: keep the whole bins between these times in seconds. Bins begin at `start`.
        intervals: rows of `[start, stop]` in seconds to keep.
        trials: rows of `[start, stop]` in seconds, each a trial.
        events, event_window: a trial from `event + event_window[0]` to `event + event_window[1]`.
        labels: one per trial. Like `intervals`, `trials` and `events`, it may also be the name of
            a variable in the file or of an NWB table or column.
        units: the ids of the units to keep, in the order wanted.
        clusters: the quality labels to keep: one, a list like `["good", "mua"]`, or `"all"`.
        matrix_bin_size: the width in seconds of a matrix's own bins. If it is below `bin_size`
            they are merged into bins of `bin_size`; without it a matrix is never rebinned.
        threshold: the value above which continuous activity, such as ΔF/F, counts as active.
        columns: a spike table's `[unit, time]` or `[unit, time, trial]` columns, by name or from 0.
            The unit is None if all rows are one neuron's.
        covariates: names of variables, columns or NWB series to bring onto the bins, or of files
            beside the recording, as `"track.csv"` or `"track.csv:speed"`. A dict renames them,
            and may also hold whatever `Raster.with_covariates` takes.
        missing, interpolation: as in `Raster.with_covariates`. These and the next four options
            take one value for all covariates, or a dict by their names.
        frame_rate: frames or samples per second, of covariates that have no times or count them.
        covariate_time_unit: `"s"`, `"ms"`, `"us"` or `"min"`: the unit of the covariates' times.
        covariate_offset: the time in seconds on the spikes' clock at which theirs reads 0.
        min_likelihood: DeepLabCut's points with a lower likelihood count as lost.
        decimal, encoding: a text file's decimal mark and encoding, where they cannot be told.
        max_gigabytes: a larger raster, or unpacked file, is refused before it is allocated.

    Returns:
        The raster `[patterns, neurons]`. Its `origin` says how the source was read.

    Raises:
        ValueError: if the source has no reading, or several; the message names the option that
            chooses. An implausible reading gives a warning.

    Example:
        >>> rows = {"unit": [7, 9, 7], "time": [0.01, 0.03, 0.05]}
        >>> raster = rp.load_raster(rows)
        >>> raster.unit_ids, raster.patterns.tolist()
        ((7, 9), [[1, 0], [0, 1], [1, 0]])
    """
    options = Options(**{name: value for name, value in locals().items() if name != "path"})
    if not isinstance(path, str | os.PathLike):
        recording, tree = read_object(path, options)
        variables = Variables([lambda: tree])
        if not isinstance(path, Raster):
            return _finish(recording, options, variables)
        carried = {name: Covariate(values) for name, values in path.covariates.items()}
        return _finish(recording, options, variables, carried=carried, strict=False)

    path = Path(path).expanduser()
    with ExitStack() as open_files, naming(path):
        return read_source(open_source(path, options, open_files))[0]


def read_source(source: Source) -> tuple[Raster, list[Alternative]]:
    """The raster in a file or folder, and the other ways in which that could be read."""
    recording = read_recording(source)
    recording.notes.insert(0, f"from {source.path.resolve().name}")
    try:
        with decoding("recording", ours=ValueError):
            raster = _finish(
                recording, source.options, Variables(source.variables()), source.folder
            )
    except ReadError as error:
        others = [other for other in recording.alternatives if "variable" in other.options]
        if others and source.options.variable is None:
            names = [other.options["variable"] for other in others[:8]]
            error.args = (f"{error} Or choose from {names} with variable.",)
            error.arguments += ("variable",)
            error.alternatives += tuple(others)
        raise
    return raster, recording.alternatives


def bin_spikes(
    times_per_unit: object,
    bin_size: float = 0.02,
    *,
    unit_ids: Iterable[UnitId] | None = None,
    sample_rate: float | None = None,
    time_unit: str | None = None,
    start: float | None = None,
    stop: float | None = None,
    intervals: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    events: ArrayLike | None = None,
    event_window: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    max_gigabytes: float = MAX_GIGABYTES,
) -> Raster:
    """Count spikes in half-open bins; a neuron's pattern is 1 in the bins in which it fired.

    By default the bins lie on the multiples of `bin_size` and run from the bin of the first spike
    to that of the last, or over the span that neo or pynapple state. A time within rounding
    error below an edge counts as on it.

    Args:
        times_per_unit: an array of times in seconds for each unit, in any order, as a list or a
            dict by unit id; a pynapple `TsGroup`; or neo spike trains, a `Segment` or a `Block`.
        bin_size: the width of a bin in seconds.
        unit_ids: a name for each unit.

    The other options are those of `load_raster`.

    Returns:
        The raster `[patterns, neurons]`, with the start of each bin in `times`.

    Example:
        >>> rp.bin_spikes({"a": [0.01, 0.05], "b": [0.03]}, 0.02).patterns.tolist()
        [[1, 0], [0, 1], [1, 0]]
    """
    given = dict(locals())
    options = Options(**{k: v for k, v in given.items() if k not in ("times_per_unit", "unit_ids")})
    spikes = read_trains(times_per_unit)
    if unit_ids is not None:
        spikes.unit_ids = check_unit_ids(unit_ids, spikes.n_neurons)
    spikes.quality = None  # the caller has picked the units
    return _finish(spikes, options, Variables([]), strict=False)


def _finish(
    recording: Recording,
    options: Options,
    variables: Variables,
    folder: Path | None = None,
    *,
    carried: dict[str, Covariate] | None = None,
    strict: bool = True,
) -> Raster:
    """Choose the units, make the bins, judge them and add the covariates.

    Without `strict`, the caller vouches for the unit of the times and knows of the counts.
    """
    covariates = (carried or {}) | find_covariates(options, variables, recording, folder)
    if isinstance(recording, Spikes):
        _choose_spikes(recording, options)
        ticks = ticks_per_second(recording, options, strict=strict)
        if recording.label_name and recording.label_name == options.label_column:
            options = replace(options, labels=None)  # the reader has taken them from the spikes
        options, table = resolve_names(options, variables, ticks)
        raster, n_trials = raster_from_spikes(recording, options, ticks), recording.n_trials
        if covariates and raster.times is not None:
            ends = np.r_[recording.times.min(), recording.times.max()].astype(np.float64) / ticks
            raster = raster.cut_from(
                min(ends[0], raster.times.min()), max(ends[1], raster.times.max())
            )
    else:
        ticks = options.ticks_per_second or 1.0
        options, table = resolve_names(options, variables, ticks)
        raster, recorded = raster_from_binned(recording, options)
        holds_counts = raster.counts is not raster.patterns
        n_trials = 0 if raster.trials is None else len(np.unique(raster.trials))
        rows = take_rows(covariates, raster, recorded)
        raster = (raster if recorded.all() else raster[recorded]).with_covariates(**rows)
        if (kept := _chosen(recording, raster.n_neurons, options)) is not None:
            raster = raster.select(kept)
            raster.has_unit_names = True
        raster = cut(raster, options, recording.notes)
        if strict and holds_counts:
            warn_of_clipping(raster)
    check_reading(recording, raster, options, ticks)
    if covariates:
        n_given = np.size(options.events) if options.events is not None else None
        if options.trials is not None:
            n_given = np.size(options.trials) // 2
        raster = attach(raster, covariates, ticks, n_given or n_trials, table)
    if recording.invalid is not None:
        raster = without_invalid(raster, recording.invalid, options)
    raster.origin = ", ".join(recording.notes)
    logging.getLogger("rp_torch").info("%s", raster)
    return raster


def _chosen(recording: Recording, n_neurons: int, options: Options) -> np.ndarray | None:
    """A mask `[neurons]` of those that `clusters` keeps, if it applies."""
    quality = recording.quality
    choice = choose_clusters(
        quality if quality and len(quality.labels) == n_neurons else None, options
    )
    if choice is None:
        return None
    kept, description = choice
    recording.notes.append(description)
    if not kept.all():
        recording.alternatives.append(Alternative({"clusters": "all"}, f"all {n_neurons} units"))
    return kept


def _choose_spikes(spikes: Spikes, options: Options) -> None:
    is_asked = options.trial_axis is not None and options.neuron_axis is None
    are_units = any(mentions(str(unit), "unit") for unit in spikes.unit_ids or ())
    if is_asked and spikes.trials is None and not are_units:
        spikes.trials, spikes.n_trials = spikes.columns, spikes.n_neurons
        spikes.columns, spikes.n_neurons = np.zeros_like(spikes.columns), 1
        spikes.unit_ids = spikes.quality = spikes.spans = None
        spikes.notes.append("each train a trial of one neuron")
    if spikes.times.size:
        unwrap(spikes)
    if (kept := _chosen(spikes, spikes.n_neurons, options)) is not None:
        spikes.keep(kept)
    ids = list(spikes.unit_ids or ())
    is_unassigned = np.array([unit == -1 for unit in ids])
    is_default = options.cluster_groups != ["all"] and options.units is None
    if is_default and is_unassigned.any() and len(ids) > 1 and -2 not in ids:
        warn(
            "The spikes of cluster -1 were left out as unassigned. clusters='all' keeps them.",
            "clusters",
        )
        spikes.keep(~is_unassigned)
    if spikes.times.size == 0:
        raise ReadError("There are no spikes in these units. Check the source and the selection.")
    if not np.isfinite([spikes.times.min(), spikes.times.max()]).all():
        raise ReadError("Some spike times are NaN or infinite. Remove those spikes.")
