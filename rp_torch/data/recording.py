"""The two things that a reader can find: spike times, or activity that is already binned."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rp_torch.data.units import UnitId, natural_key, plain_id


@dataclass
class Spikes:
    """One entry per spike, in any order, on the recording's own clock."""

    times: np.ndarray  # [spikes]
    columns: np.ndarray  # [spikes], each spike's neuron from 0
    n_neurons: int
    unit_ids: Sequence[UnitId] | None = None
    ticks_per_second: float | None = None  # where the source states it
    trials: np.ndarray | None = None  # [spikes], each spike's trial from 0
    n_trials: int = 0
    labels: np.ndarray | None = None  # [trials]
    intervals: np.ndarray | None = None  # [intervals, 2] in seconds: the time to keep by default
    observed: np.ndarray | None = None  # [intervals, 2] in seconds: silence is real only in these
    notes: list[str] = field(default_factory=list)  # for the raster's description

    @classmethod
    def from_trains(cls, trains: Sequence[Any], **known: Any) -> "Spikes":
        """From one array of times per neuron. NaN is padding."""
        trains = [np.asarray(train).ravel() for train in trains]
        times = np.concatenate([train for train in trains if train.size] or [np.empty(0)])
        columns = np.repeat(np.arange(len(trains), dtype=np.int32), [len(t) for t in trains])
        if (padding := np.isnan(times)).any():
            times, columns = times[~padding], columns[~padding]
        return cls(times, columns, len(trains), **known)

    @classmethod
    def from_ids(cls, times: np.ndarray, ids: np.ndarray, **known: Any) -> "Spikes":
        """From each spike's time and unit id. Neurons come in the order of their ids."""
        unique = np.unique(ids)
        columns = np.searchsorted(unique, ids)
        if unique.dtype.kind == "U":  # so that "unit2" comes before "unit10"
            order = sorted(range(len(unique)), key=lambda i: natural_key(unique[i]))
            unique, columns = unique[order], np.argsort(order)[columns]
        return cls(times, columns, len(unique), [plain_id(unit) for unit in unique], **known)


@dataclass
class Binned:
    """Activity per bin as it was stored, in any orientation."""

    values: Any  # an array of two or three axes, a sparse matrix, or a list of one matrix a trial
    neuron_axis: int | None = None  # where the source makes it plain
    trial_axis: int | None = None
    unit_ids: Sequence[UnitId] | None = None
    bin_size: float | None = None
    times: np.ndarray | None = None  # [bins] in seconds
    trials: np.ndarray | None = None  # [bins], for a single matrix
    labels: np.ndarray | None = None  # [trials] or [bins]
    is_oriented: bool = False  # the reader has already applied the user's neuron_axis
    notes: list[str] = field(default_factory=list)


Recording = Spikes | Binned


def is_whole(values: np.ndarray) -> bool:
    """Whether all values but NaN are whole numbers."""
    if values.dtype.kind != "f":
        return values.dtype.kind in "biu"
    head = values.flat[:1000]  # settles most cases without a pass over everything
    return not ((np.floor(head) < head).any() or (np.floor(values) < values).any())


def one_after_another(times: np.ndarray, groups: np.ndarray) -> bool:
    """Whether there are several groups of times and no two of them overlap."""
    first, last = np.full(groups.max() + 1, np.inf), np.full(groups.max() + 1, -np.inf)
    times = times.astype(np.float64, copy=False)
    np.minimum.at(first, groups, times)
    np.maximum.at(last, groups, times)
    order = np.argsort(first)[: np.isfinite(first).sum()]
    return len(order) > 1 and bool((first[order][1:] > last[order][:-1]).all())
