"""What the user says about a recording. `load_raster` documents the fields."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from os import PathLike

import numpy as np
from numpy.typing import ArrayLike

from rp_torch.checks import check_positive
from rp_torch.data.errors import ReadError
from rp_torch.data.seconds import bounds_in_seconds, in_seconds
from rp_torch.data.units import Units

TICKS_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6}
MAX_GIGABYTES = 4.0
_TIMES: tuple[str, ...] = ("bin_size", "matrix_bin_size", "covariate_offset", "start", "stop")
_TIMES += ("intervals", "trials", "events", "event_window")
ColumnNames = Sequence[str | int | None] | str
Covariates = Sequence[str] | Mapping[str, object] | str
Missing = float | Sequence[float] | Mapping[str, float | Sequence[float]]


@dataclass(frozen=True)
class Options:
    variable: str | None = None
    bin_size: float = 0.02
    neuron_axis: int | None = None
    trial_axis: int | None = None
    sample_rate: float | None = None
    time_unit: str | None = None
    start: float | None = None
    stop: float | None = None
    intervals: ArrayLike | None = None
    trials: ArrayLike | None = None
    events: ArrayLike | None = None
    event_window: ArrayLike | None = None
    labels: ArrayLike | None = None
    units: Units | None = None
    clusters: Sequence[str] | str = "good"
    matrix_bin_size: float | None = None
    threshold: float | None = None
    columns: ColumnNames | None = None
    covariates: Covariates | None = None
    missing: Missing | None = None
    interpolation: str | Mapping[str, str] | None = None
    frame_rate: float | Mapping[str, float] | None = None
    covariate_time_unit: str | Mapping[str, str] | None = None
    covariate_offset: float | Mapping[str, float] | None = None
    min_likelihood: float | Mapping[str, float] | None = None
    decimal: str | None = None
    encoding: str | None = None
    max_gigabytes: float = MAX_GIGABYTES

    def __post_init__(self) -> None:
        for name in _TIMES:
            convert = bounds_in_seconds if name in ("intervals", "trials") else in_seconds
            object.__setattr__(self, name, convert(getattr(self, name)))
        for name in ("sample_rate", "frame_rate"):
            if hasattr(rate := getattr(self, name), "rescale"):
                object.__setattr__(self, name, float(rate.rescale("Hz")))
        check_positive("bin_size", self.bin_size)
        check_positive("max_gigabytes", self.max_gigabytes)
        for name in ("sample_rate", "matrix_bin_size"):
            if (value := getattr(self, name)) is not None:
                check_positive(name, value)
        for name in ("start", "stop", "threshold"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and math.isfinite(value)):
                raise ReadError(f"Expected {name} to be a finite number, got {value!r}.", name)
        for name in ("neuron_axis", "trial_axis"):
            if not isinstance(value := getattr(self, name), Integral | None):
                raise ReadError(f"Expected {name} to be 0, 1 or 2, got {value!r}.", name)

        if self.time_unit not in (None, *TICKS_PER_SECOND):
            raise ReadError(
                f"Expected time_unit 's', 'ms' or 'us', got {self.time_unit!r}. "
                "For times in samples, give sample_rate.",
                "sample_rate",
                "time_unit",
            )
        if self.decimal not in (None, ".", ","):
            raise ReadError(f"Expected decimal '.' or ',', got {self.decimal!r}.", "decimal")
        if self.time_unit is not None and self.sample_rate is not None:
            raise ReadError(
                "Give either time_unit or sample_rate, not both.", "sample_rate", "time_unit"
            )
        if self.start is not None and self.stop is not None and self.stop <= self.start:
            raise ReadError(
                f"Expected start before stop, got {self.start} and {self.stop}.", "start"
            )
        if sum(value is not None for value in (self.intervals, self.trials, self.events)) > 1:
            raise ReadError(
                "Give only one of intervals, trials and events.", "intervals", "trials", "events"
            )
        if (self.events is None) != (self.event_window is None):
            raise ReadError(
                "events and event_window go together: event_window=[-0.1, 0.5] makes a trial "
                "from 0.1 s before each event to 0.5 s after it.",
                "event_window",
            )

    @property
    def ticks_per_second(self) -> float | None:
        """How many units of the recording's clock make a second, if the user said so."""
        return self.sample_rate or TICKS_PER_SECOND.get(self.time_unit or "")

    @property
    def cluster_groups(self) -> list[str]:
        """The names in `clusters`, whether it is one name, a list, or text such as `good,mua`."""
        return re.findall(r"[\w-]+", " ".join(map(str, np.ravel(self.clusters))).lower())

    @property
    def label_column(self) -> str | None:
        """The last part of the name in `labels`, if that is a name."""
        return self.labels.rpartition(".")[2] if isinstance(self.labels, str) else None

    @property
    def named_covariates(self) -> list[tuple[str | None, object]]:
        """Each covariate's name, if the user gave it one, and its variable or its values."""
        given = self.covariates
        if isinstance(given, Mapping):
            return [(str(name), value) for name, value in given.items()]
        names = [] if given is None else [given] if isinstance(given, str | PathLike) else given
        if not isinstance(names, Sequence) or not all(
            isinstance(n, str | int | PathLike) for n in names
        ):
            raise ReadError(
                "Expected covariates as a list of names. Give values, such as a Tsd, in a dict "
                "under their names.",
                "covariates",
            )
        return [(None, str(name)) for name in names]

    @property
    def covariate_variables(self) -> list[str]:
        """The names in `covariates` that are to be looked up, and so are no activity."""
        return [value for _, value in self.named_covariates if isinstance(value, str)]

    def check_unpacked(self, n_bytes: float, slack: float = 1) -> None:
        """Refuse contents that would unpack beyond the limit, before they do."""
        if n_bytes > slack * self.max_gigabytes * 1e9:
            raise ReadError(
                f"It unpacks to {n_bytes / 1e9:,.3g} GB or more, above the limit of "
                f"{self.max_gigabytes:g} GB. Save a part of it, or raise max_gigabytes.",
                "max_gigabytes",
            )

    def check_size(self, n_patterns: float, n_neurons: int, advice: str) -> None:
        """Refuse a raster that is too large, before it is allocated."""
        gigabytes = float(n_patterns) * (n_neurons + 16) / 1e9  # with a time and a position each
        if gigabytes > self.max_gigabytes:
            raise ReadError(
                f"A raster of {n_patterns:,.0f} patterns × {n_neurons:,} neurons would take "
                f"{gigabytes:,.3g} GB, above the limit of {self.max_gigabytes:g} GB. "
                f"{advice}, or raise max_gigabytes.",
                "max_gigabytes",
            )
