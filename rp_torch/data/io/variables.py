"""The variables that options name: trials, events, labels and intervals."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from rp_torch.data.errors import ReadError
from rp_torch.data.io.tree import Ragged, Series, Tree, dense, leaves, one_each, readable, steps
from rp_torch.data.options import Options
from rp_torch.data.units import abridge, plain_id

Fields = dict[str, list[Tree]]  # the leaves under each dotted name: one, or one for each cell
_BOUNDS = (("start_time", "stop_time"), ("intervals_0", "intervals_1"))  # NWB's and ALF's
_NAMESPACE = re.compile(r"^_[a-zA-Z0-9]+_")  # as in ALF's `_ibl_trials`; it may be left out


@dataclass
class Variable:
    name: str  # in full
    value: Tree  # a leaf, or a dict of the leaves of a struct
    siblings: dict[str, Tree]  # the other leaves of its struct or table

    @property
    def parent(self) -> str:
        return ".".join(steps(self.name)[:-1])


class Variables:
    """Finds a variable by its full name or the end of it, in the first scope that has one."""

    def __init__(self, scopes: Sequence[Callable[[], Tree]]) -> None:
        self.scopes = [cache(lambda scope=scope: _fields(scope())) for scope in scopes]

    @property
    def fields(self) -> Fields:
        return {name: found for scope in self.scopes for name, found in scope().items() if name}

    def find(self, name: str, within: str | None = None) -> Variable | None:
        """A leaf or, failing that, a struct. Those `within` a struct or table come first."""
        path = steps(name)
        paths = [path] if within is None else [[*steps(within), *path], path]
        if path[-1:] in (["data"], ["timestamps"]) and len(path) > 1:  # as parts of a `Series`
            paths.append(path[:-1])
        for scope in self.scopes:
            fields = scope()
            structs = {".".join(steps(field)[:-1]) for field in fields}
            for wanted in filter(None, paths):
                if (found := _match(wanted, list(fields))) is not None:
                    if (value := _value(fields[found])) is not None:
                        return Variable(found, value, _members(fields, steps(found)[:-1]))
                elif (found := _match(wanted, list(structs))) is not None:
                    return Variable(found, _members(fields, steps(found)), {})
        return None

    def missing(self, option: str, name: str, advice: str = "") -> ReadError:
        return ReadError(
            f"{option}={name!r} does not name one variable of numbers or names. Give the values "
            f"themselves{advice}, or one of {abridge(list(self.fields), 30)}.",
            option,
        )


def _fields(tree: Tree) -> Fields:
    fields: Fields = {}
    for name, _, leaf in leaves(tree):
        fields.setdefault(name, []).append(leaf)
    return fields


def _match(path: list[str], names: list[str]) -> str | None:
    matches = [name for name in names if steps(name) == path]
    matches = matches or [name for name in names if steps(name)[-len(path) :] == path]
    plain = {
        name: [_NAMESPACE.sub("", step) for step in steps(name)] for name in names if not matches
    }
    matches = matches or [name for name in names if plain[name][-len(path) :] == path]
    return matches[0] if len(matches) == 1 else None


def _value(found: list[Tree]) -> Tree:
    """The leaf, or the cells' leaves as one column."""
    if len(found) == 1:
        return found[0]
    if (column := one_each(found)) is not None:
        return column
    return Ragged(found) if all(isinstance(leaf, np.ndarray) for leaf in found) else None


def _members(fields: Fields, path: list[str]) -> dict[str, Tree]:
    return {
        steps(name)[-1]: _value(found)
        for name, found in fields.items()
        if name and steps(name)[:-1] == path
    }


def as_array(value: Tree) -> np.ndarray:
    """The values of a leaf. Those of a series are its times, and a ragged column's are joined."""
    if isinstance(value, Series):
        return value.read()[0]
    if isinstance(value, Ragged):
        return np.concatenate([row.ravel() for row in value.rows])
    return dense(readable(value))


def as_labels(value: Tree) -> np.ndarray:
    """One label for each row. A row with several, as tags have, gets `"left+laser"`."""
    if isinstance(value, Ragged) and any(row.size != 1 for row in value.rows):
        return np.array(["+".join(str(plain_id(tag)) for tag in row.flat) for row in value.rows])
    return as_array(value)


def bounds_of(table: dict[str, Tree]) -> np.ndarray | None:
    """The rows `[intervals, 2]` of a table of intervals, or of events with durations."""
    for pair in _BOUNDS:
        if all(table.get(key) is not None for key in pair):
            return np.column_stack([as_array(table[key]).ravel() for key in pair])
    if table.get("timestamp") is not None and table.get("duration") is not None:
        return np.column_stack([table["timestamp"], table["timestamp"] + table["duration"]])
    return None


def resolve_names(
    options: Options, variables: Variables, ticks: float
) -> tuple[Options, str | None]:
    """The options with values in place of names, and the table from which the trials come.

    Times in the file are taken to be in the spikes' unit, with `ticks` to a second.
    """
    found: dict[str, Tree] = {}
    table, source = None, None
    for option in ("intervals", "trials", "events"):
        if isinstance(name := getattr(options, option), str):
            source = variables.find(name)
            times = None if source is None else _times(source.value, option)
            if source is None or times is None:
                raise variables.missing(option, name)
            found[option] = times.astype(np.float64) / ticks if times.dtype.kind in "iuf" else times
            table = source.name if isinstance(source.value, dict) else source.parent
    if isinstance(options.labels, str):
        column = variables.find(options.labels, within=table)
        if column is None or isinstance(column.value, dict):
            raise variables.missing("labels", options.labels)
        found["labels"] = labels = as_labels(column.value)
        if source and isinstance(source.value, Ragged) and column.parent == table:
            found["labels"] = np.repeat(labels.ravel(), [row.size for row in source.value.rows])
    return replace(options, **found), table


def _times(value: Tree, option: str) -> np.ndarray | None:
    if isinstance(value, Series) and value.bounds is not None:
        return value.bounds()[:, 0] if option == "events" else value.bounds()
    if not isinstance(value, dict):
        return as_array(value)
    bounds = bounds_of(value)
    if option != "events":
        return as_array(value["intervals"]) if bounds is None and "intervals" in value else bounds
    stamps = next(
        (value[key] for key in ("timestamp", "timestamps", "times") if key in value), None
    )
    return as_array(stamps) if stamps is not None else None if bounds is None else bounds[:, 0]
