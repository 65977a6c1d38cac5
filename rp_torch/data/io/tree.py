"""The contents of a file as a tree of plain values.

A branch is a dict (a struct or group) or an array of objects (cells, or a struct array of dicts).
A leaf is a str, a NumPy or sparse array, a `Stored` array or an `Unreadable`.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from rp_torch.data.units import abridge

PEEK = 1 << 20  # values looked at to tell what an array holds


@dataclass
class Unreadable:
    reason: str


class Stored:
    """A large HDF5 dataset, left on disk. MATLAB stores its arrays `transposed`."""

    def __init__(self, dataset: Any, transposed: bool) -> None:
        self.dataset, self.transposed = dataset, transposed
        self.shape = dataset.shape[::-1] if transposed else dataset.shape
        self.dtype, self.ndim, self.size = dataset.dtype, dataset.ndim, math.prod(self.shape)

    def __getitem__(self, index: Any) -> np.ndarray:
        index = index if isinstance(index, tuple) else (index,)
        index += (slice(None),) * (self.ndim - len(index))
        try:
            return self.dataset[index[::-1]].T if self.transposed else self.dataset[index]
        except OSError as error:
            raise damaged("HDF5", error) from error

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[()], dtype=dtype)


def damaged(kind: str, error: Exception) -> ValueError:
    detail = " ".join(str(error).split())[:120] or type(error).__name__
    return ValueError(
        f"This {kind} file is truncated or damaged ({detail}). Copy or save it again."
    )


def as_tree(value: Any) -> Any:
    """Python containers, records and tensors as a tree."""
    if isinstance(value, Mapping):
        return {str(key): as_tree(item) for key, item in value.items()}
    if isinstance(value, str) or sparse.issparse(value):
        return value
    if isinstance(value, list | tuple):
        try:
            array = np.asarray(value)
        except ValueError:  # rows of different lengths
            return cells([as_tree(item) for item in value])
        return cells([as_tree(item) for item in value]) if array.dtype == object else array
    if hasattr(value, "to_dense"):  # a tensor
        value = value.detach().cpu().to_dense()
        value = value.float() if value.is_floating_point() and value.element_size() < 4 else value
    array = np.asarray(np.nan if value is None else value)
    if array.dtype.names:
        return {name: as_tree(array[name]) for name in array.dtype.names}
    if array.dtype == object:
        if array.ndim == 0:
            return Unreadable(f"A {type(value).__name__} is not a recording. Pass a file's path.")
        return cells([as_tree(item) for item in array.flat]).reshape(array.shape)
    return np.char.decode(array, errors="replace") if array.dtype.kind == "S" else array


def cells(items: Sequence[Any]) -> np.ndarray:
    """An array of objects, whatever their shapes."""
    return np.fromiter(items, dtype=object, count=len(items))


def is_cells(node: Any) -> bool:
    return isinstance(node, np.ndarray) and node.dtype == object


def is_numeric(node: Any) -> bool:
    is_array = isinstance(node, np.ndarray | Stored) or sparse.issparse(node)
    return is_array and node.dtype.kind in "biuf"


def extent(node: Any) -> tuple[int, ...]:
    """The shape without its axes of length 1, which MATLAB adds freely."""
    return tuple(n for n in node.shape if n != 1)


def is_vector(node: Any) -> bool:
    return is_numeric(node) and (len(extent(node)) <= 1 or 0 in node.shape)


def dense(node: Any) -> np.ndarray:
    return node.toarray() if sparse.issparse(node) else np.asarray(node)


def peek(node: Any) -> np.ndarray:
    """The beginning of an array along its longest axis; of a sparse one, some entries and a 0."""
    if sparse.issparse(node):
        return np.append(node.tocoo().data[:PEEK], 0)
    if node.size <= PEEK:
        return np.asarray(node)
    index = [slice(4096)] * node.ndim
    longest = int(np.argmax(node.shape))
    index[longest] = slice(max(16, PEEK * node.shape[longest] // node.size))
    return node[tuple(index)]


def as_column(node: Any) -> np.ndarray | None:
    """A vector of numbers or names, from an array or from cells that each hold one."""
    if is_vector(node):
        return dense(node).ravel()
    if not isinstance(node, np.ndarray) or len(extent(node)) > 1:
        return None
    if not is_cells(node):
        return node.ravel() if node.dtype.kind == "U" else None
    return one_each(list(node.flat))


def one_each(leaves: Sequence[Any]) -> np.ndarray | None:
    """The leaves as a vector, if each is one name or one number."""
    if all(isinstance(leaf, str) for leaf in leaves):
        return np.array(leaves, dtype=str)
    if all(
        isinstance(leaf, np.ndarray) and leaf.size == 1 and not is_cells(leaf) for leaf in leaves
    ):
        return np.array([leaf.item() for leaf in leaves])
    return None


def leaves(
    node: Any, name: str = "", index: tuple[int, ...] = ()
) -> Iterator[tuple[str, tuple[int, ...], Any]]:
    """Every leaf, with the dotted name of its fields and its place in the cells on the way."""
    if isinstance(node, dict):
        for key, child in node.items():
            yield from leaves(child, join(name, key), index)
    elif is_cells(node):
        node = node.reshape(extent(node) or (1,))
        for place in np.ndindex(node.shape[::-1]):  # in MATLAB's order, down the columns
            yield from leaves(node[place[::-1]], name, index + place[::-1])
    else:
        yield name, index, node


def join(name: str, key: str) -> str:
    return f"{name}.{key}" if name and key else name or key


def steps(name: str) -> list[str]:
    """The parts of `a.b`, `/a/b`, `a{2}.b` or `a(:).b`."""
    return re.findall(r"[^./{}()\[\]:]+", name)


def narrow(node: Any, path: list[str]) -> tuple[Any, list[str]]:
    """Apply the numbers in `path` to cells. Returns the smaller tree and the names that remain."""
    if path and is_cells(node) and path[0].isdigit():
        if not 1 <= int(path[0]) <= node.size:
            raise ValueError(
                f"variable asks for cell {path[0]}, but they run from 1 to {node.size}."
            )
        return narrow(node.ravel(order="F")[int(path[0]) - 1], path[1:])
    if path and is_cells(node) and node.size == 1:
        return narrow(node.flat[0], path)
    if path and isinstance(node, dict) and path[0] in node:
        child, rest = narrow(node[path[0]], path[1:])
        return node | {path[0]: child}, [path[0], *rest]
    return node, path


def look_up(tree: Any, name: str, option: str, within: str | None = None) -> np.ndarray:
    """The values of the variable that an option names, by its full name or the end of it.

    A table with `start_time` and `stop_time`, as in NWB, gives rows of those two.
    """
    fields: dict[str, list[Any]] = {}
    for field, _, leaf in leaves(tree):
        fields.setdefault(field, []).append(leaf)

    def find(wanted: str) -> np.ndarray | None:
        path = steps(wanted)
        matches = [field for field in fields if steps(field) == path]
        matches = matches or [field for field in fields if steps(field)[-len(path) :] == path]
        if len(matches) != 1:
            return None
        found = fields[matches[0]]
        return dense(found[0]) if len(found) == 1 else one_each(found)

    for wanted in [name] if within is None else [join(within, name), name]:
        if (values := find(wanted)) is not None:
            return values
    starts, stops = find(join(name, "start_time")), find(join(name, "stop_time"))
    if starts is None or stops is None:
        raise ValueError(
            f"{option}={name!r} does not name one variable of numbers or names. Give the values "
            f"themselves, or one of {abridge([field for field in fields if field], 30)}."
        )
    return starts if option == "events" else np.column_stack([starts.ravel(), stops.ravel()])
