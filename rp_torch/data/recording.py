"""The two things that a reader can find: spike times, or activity that is already binned."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rp_torch.data.errors import Alternative
from rp_torch.data.quality import Quality
from rp_torch.data.units import UnitId, natural_key, plain_id

Matrix: TypeAlias = Any  # a NumPy or sparse array, or one that is still on disk


@dataclass(kw_only=True)
class _Described:
    """What a source says of its units, and how the reader took it."""

    quality: Quality | None = None
    trial_hint: str | None = None  # a name that suggests that the neurons are trials
    invalid: np.ndarray | None = None  # [intervals, 2] in seconds: time that is not to be analysed
    notes: list[str] = field(default_factory=list)  # for the raster's description
    alternatives: list[Alternative] = field(default_factory=list)


@dataclass
class Spikes(_Described):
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
    spans: np.ndarray | None = None  # [trials or 1, 2] in seconds; NaN where the spikes decide
    listed_trials: np.ndarray | None = None  # [trials, 2] in seconds, as the source lists them
    time_name: str = ""  # of the variable or column
    label_name: str = ""  # of the column that gave the labels
    nearby_rate: tuple[str, float] | None = None  # a variable that may or may not be their clock

    @classmethod
    def from_trains(
        cls,
        trains: Sequence[ArrayLike],
        unit_ids: Sequence[UnitId] | None = None,
        ticks_per_second: float | None = None,
    ) -> Self:
        """From one array of times per neuron. NaN is padding."""
        arrays = [np.asarray(train).ravel() for train in trains]
        times = np.concatenate([train for train in arrays if train.size] or [np.empty(0)])
        columns = np.repeat(np.arange(len(arrays), dtype=np.int32), [len(t) for t in arrays])
        if (padding := np.isnan(times)).any():
            times, columns = times[~padding], columns[~padding]
        return cls(times, columns, len(arrays), unit_ids, ticks_per_second)

    @classmethod
    def from_ids(
        cls, times: np.ndarray, ids: np.ndarray, ticks_per_second: float | None = None
    ) -> Self:
        """From each spike's time and unit id. Neurons come in the order of their ids."""
        unique = np.unique(ids)
        columns = np.searchsorted(unique, ids)
        if unique.dtype.kind == "U":  # so that "unit2" comes before "unit10"
            order = sorted(range(len(unique)), key=lambda i: natural_key(unique[i]))
            unique, columns = unique[order], np.argsort(order)[columns]
        return cls(
            times, columns, len(unique), [plain_id(unit) for unit in unique], ticks_per_second
        )

    def keep(self, kept: np.ndarray) -> None:
        """Drop the neurons outside a mask `[neurons]`. Unnamed ones go by their old positions."""
        if kept.all():
            return
        chosen = kept[self.columns]
        self.times, self.columns = self.times[chosen], (np.cumsum(kept) - 1)[self.columns[chosen]]
        self.trials = None if self.trials is None else self.trials[chosen]
        self.unit_ids = list(compress(self.unit_ids or range(self.n_neurons), kept))
        self.n_neurons = len(self.unit_ids)


@dataclass
class Binned(_Described):
    """Activity per bin as it was stored, in any orientation."""

    values: Matrix  # of two or three axes, or a list of one for each trial
    neuron_axis: int | None = None  # where the source makes it plain
    trial_axis: int | None = None
    unit_ids: Sequence[UnitId] | None = None
    bin_size: float | None = None
    times: np.ndarray | None = None  # [bins] in seconds
    trials: np.ndarray | None = None  # [bins], for a single matrix
    labels: np.ndarray | None = None  # [trials] or [bins]
    is_oriented: bool = False  # the reader has already applied the user's neuron_axis


Recording = Spikes | Binned


def is_whole(values: np.ndarray) -> bool:
    """Whether all values but NaN are whole numbers."""
    if values.dtype.kind != "f":
        return values.dtype.kind in "biu"
    head = values.flat[:1000]  # settles most cases without a pass over everything
    return not ((np.floor(head) < head).any() or (np.floor(values) < values).any())


def one_after_another(times: np.ndarray, groups: np.ndarray) -> bool:
    """Whether there are several groups of times and no two of them overlap."""
    if not len(groups):
        return False
    first, last = np.full(groups.max() + 1, np.inf), np.full(groups.max() + 1, -np.inf)
    times = times.astype(np.float64, copy=False)
    np.minimum.at(first, groups, times)
    np.maximum.at(last, groups, times)
    order = np.argsort(first)[: np.isfinite(first).sum()]
    return len(order) > 1 and bool((first[order][1:] > last[order][:-1]).all())
