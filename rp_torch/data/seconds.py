"""Times that carry their unit, as those of neo, quantities and pynapple do, as plain numbers."""

from typing import Any, TypeAlias

import numpy as np

Times: TypeAlias = Any  # numbers, or an object of pynapple or neo


def in_seconds(times: Times) -> Times:
    """The plain numbers of such an object or a list of them; anything else as it is."""
    if hasattr(times, "rescale"):  # neo and quantities
        return np.asarray(times.magnitude, np.float64) * float(times.units.rescale("s").magnitude)
    if type(times).__module__.startswith("pynapple"):
        return times.t if hasattr(times, "t") else np.asarray(times)
    if isinstance(times, list | tuple) and any(map(_may_hold_units, times)):
        return [in_seconds(item) for item in times]
    return times


def bounds_in_seconds(periods: Times) -> Times:
    """As `in_seconds`, but a neo `Epoch` gives its rows of `[start, stop]`."""
    starts = in_seconds(periods)
    if hasattr(periods, "durations"):
        return np.column_stack([starts, starts + in_seconds(periods.durations)])
    return starts


def is_time_quantity(value: Times) -> bool:
    return hasattr(value, "rescale") and str(value.dimensionality.simplified) == "s"


def _may_hold_units(item: object) -> bool:
    return hasattr(item, "rescale") or isinstance(item, list | tuple)
