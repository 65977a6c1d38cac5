"""Unit ids: the names that tie a raster's columns to the neurons of a recording."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from rp_torch.checks import warn
from rp_torch.errors import ArgumentError

UnitId = str | int
Units = ArrayLike | Iterable[UnitId] | slice  # ids, or a slice or mask of columns


def plain_id(value: object) -> UnitId:
    """A built-in int for a whole number, a built-in str for anything else."""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if hasattr(value, "item"):
        value = value.item()
    if isinstance(value, int | float) and float(value).is_integer():
        return int(value)
    return str(value)


def check_unit_ids(unit_ids: Iterable[object], n_neurons: int) -> tuple[UnitId, ...]:
    """One distinct plain id per neuron."""
    ids = tuple(plain_id(unit) for unit in unit_ids)
    if len(ids) != n_neurons:
        raise ValueError(f"Expected {n_neurons} unit_ids, one per neuron, got {len(ids)}.")
    if repeated := [unit for unit, count in Counter(ids).items() if count > 1]:
        raise ValueError(f"The units {abridge(repeated)} occur more than once. Name each once.")
    return ids


def distinct_ids(values: Iterable[object]) -> tuple[UnitId, ...] | None:
    """The values as unit ids, or None if some are the same."""
    ids = tuple(plain_id(value) for value in values)
    return ids if len(set(ids)) == len(ids) else None


def well_of(unit: UnitId) -> str:
    """The well of a plate's electrode such as `"B2_34"`, or nothing."""
    match = re.match(r"([A-H]\d\d?)_[0-8][0-8]?(?!\d)", str(unit))
    return match[1] if match else ""


def natural_key(name: str) -> list[int | str]:
    """A key that sorts `unit2` before `unit10`."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]


def find_units(unit_ids: Sequence[UnitId], units: Units) -> np.ndarray:
    """The columns that `units` picks: ids in the order given, or a slice or mask of columns.

    Where all the ids are text, integers count columns. Failing that, 7 and "7" are one id.
    """
    columns = np.arange(len(unit_ids))
    if isinstance(units, slice):
        return columns[units]
    given = units.tolist() if hasattr(units, "tolist") else units
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if items and all(isinstance(unit, bool | np.bool_) for unit in items):
        if len(items) != len(unit_ids):
            raise ValueError(f"Expected a mask of {len(unit_ids)} neurons, got {len(items)}.")
        return columns[np.array(items)]

    wanted = [plain_id(unit) for unit in items]
    by_text = {str(unit): column for column, unit in enumerate(unit_ids)}
    column_of: dict[UnitId, int] = {unit: column for column, unit in enumerate(unit_ids)}
    is_text = all(isinstance(unit, str) for unit in unit_ids)
    if is_text and all(isinstance(unit, str) or 0 <= unit < len(columns) for unit in wanted):
        column_of |= {column: column for column in range(len(columns))}
        if any(isinstance(u, int) and by_text.get(str(u), u) != u for u in wanted):
            warn(
                f"The unit ids are text, so the numbers {abridge(wanted)} count columns from 0. "
                "If they are ids, give them as text too.",
                "units",
            )
    found = [column_of.get(unit, by_text.get(_as_text(unit), -1)) for unit in wanted]
    if missing := [unit for unit, column in zip(wanted, found, strict=True) if column < 0]:
        raise ArgumentError(
            f"The data have no units {abridge(missing)}; their units are {abridge(unit_ids)}. "
            "Give units from that list, or pick columns with a slice or a mask.",
            "units",
        )
    return np.array(found, dtype=np.intp)


def _as_text(unit: UnitId) -> str:
    return str(int(unit)) if str(unit).isdecimal() else str(unit)


def abridge(items: Sequence[object], most: int = 8) -> str:
    """A list for a message, cut short if it is long."""
    shown = ", ".join(repr(item) for item in items[:most])
    return f"[{shown}]" if len(items) <= most else f"[{shown}, … {len(items)} in all]"
