"""What the user says about a recording. `load_raster` documents the fields."""

import math
import re
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from rp_torch.checks import check_positive

TICKS_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6}
MAX_GIGABYTES = 4.0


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
    intervals: Any = None
    trials: Any = None
    events: Any = None
    event_window: Any = None
    labels: Any = None
    units: Any = None
    clusters: Any = "good"
    matrix_bin_size: float | None = None
    threshold: float | None = None
    columns: Any = None
    decimal: str | None = None
    encoding: str | None = None
    max_gigabytes: float = MAX_GIGABYTES

    def __post_init__(self) -> None:
        check_positive("bin_size", self.bin_size)
        check_positive("max_gigabytes", self.max_gigabytes)
        for name in ("sample_rate", "matrix_bin_size"):
            if (value := getattr(self, name)) is not None:
                check_positive(name, value)
        for name in ("start", "stop", "threshold"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and math.isfinite(value)):
                raise ValueError(f"Expected {name} to be a finite number, got {value!r}.")
        for name in ("neuron_axis", "trial_axis"):
            if not isinstance(value := getattr(self, name), Integral | None):
                raise ValueError(f"Expected {name} to be 0, 1 or 2, got {value!r}.")

        if self.time_unit not in (None, *TICKS_PER_SECOND):
            raise ValueError(
                f"Expected time_unit 's', 'ms' or 'us', got {self.time_unit!r}. "
                "For times in samples, give sample_rate."
            )
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"Expected decimal '.' or ',', got {self.decimal!r}.")
        if self.time_unit is not None and self.sample_rate is not None:
            raise ValueError("Give either time_unit or sample_rate, not both.")
        if self.start is not None and self.stop is not None and self.stop <= self.start:
            raise ValueError(f"Expected start before stop, got {self.start} and {self.stop}.")
        if sum(value is not None for value in (self.intervals, self.trials, self.events)) > 1:
            raise ValueError("Give only one of intervals, trials and events.")
        if (self.events is None) != (self.event_window is None):
            raise ValueError(
                "events and event_window go together: event_window=[-0.1, 0.5] makes a trial "
                "from 0.1 s before each event to 0.5 s after it."
            )

    @property
    def ticks_per_second(self) -> float | None:
        """How many units of the recording's clock make a second, if the user said so."""
        return self.sample_rate or TICKS_PER_SECOND.get(self.time_unit or "")

    @property
    def cluster_groups(self) -> list[str]:
        """The names in `clusters`, whether it is one name, a list, or text such as `good,mua`."""
        return re.findall(r"[\w-]+", " ".join(map(str, np.ravel(self.clusters))).lower())

    def check_size(self, n_patterns: float, n_neurons: int, advice: str) -> None:
        """Refuse a raster that is too large, before it is allocated."""
        gigabytes = float(n_patterns) * (n_neurons + 16) / 1e9  # with a time and a position each
        if gigabytes > self.max_gigabytes:
            raise ValueError(
                f"A raster of {n_patterns:,.0f} patterns × {n_neurons:,} neurons would take "
                f"{gigabytes:,.3g} GB, above the limit of {self.max_gigabytes:g} GB. "
                f"{advice}, or raise max_gigabytes."
            )
