"""The contents of a file as a tree of plain values.

A branch is a dict (a struct or group) or an array of objects (cells, or a struct array of dicts).
A leaf is a str, a NumPy or sparse array, or one of the classes below.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from rp_torch.checks import check_memory
from rp_torch.data.errors import ReadError, decoding

PEEK = 1 << 20  # values looked at to tell what an array holds
LARGE = 1 << 22  # datasets of more values stay on disk until they are chosen
Tree: TypeAlias = Any  # a branch or a leaf; which one is known only when the file is read


@dataclass
class Unreadable:
    reason: str


@dataclass
class Table:
    """Rows of values below an optional header."""

    values: np.ndarray  # [rows, columns]; NaN where a cell is empty or its column holds text
    header: list[str] | None = None
    text: dict[int, np.ndarray] = field(default_factory=dict)  # the columns of text, by position
    uneven: str | None = None  # says which line is shorter or longer than the others, if any is
    blank_lines: dict[int, int] = field(default_factory=dict)  # by number: the row that follows

    @classmethod
    def from_columns(cls, header: list[str], columns: list[np.ndarray]) -> "Table":
        text = {i: c.astype(str) for i, c in enumerate(columns) if c.dtype.kind not in "biuf"}
        numbers = [np.full(len(c), np.nan) if i in text else c for i, c in enumerate(columns)]
        return cls(np.column_stack(numbers), header, text)

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """By heading, or by number where that is missing or repeats: `(0)` if 0 is taken."""
        header = self.header or [""] * self.values.shape[1]
        counts = Counter(header)
        names = [name if name and counts[name] == 1 else str(i) for i, name in enumerate(header)]
        names = [f"({n})" if n != header[i] and counts[n] == 1 else n for i, n in enumerate(names)]
        return {name: self.text.get(i, self.values[:, i]) for i, name in enumerate(names)}


@dataclass
class Ragged:
    """A column with any number of values in a row."""

    rows: list[np.ndarray]


@dataclass
class Series:
    """Samples with a clock of their own."""

    read: Callable[[], tuple[np.ndarray, np.ndarray]]  # times in seconds, and values
    interpolation: str | None = None  # "step" or "linear", if the file says which
    bounds: Callable[[], np.ndarray] | None = None  # [intervals, 2], if it marks intervals


class Node(Protocol):
    """A group or an array of HDF5 or Zarr, of which nothing is read until it is asked for."""

    @property
    def is_group(self) -> bool: ...
    @property
    def members(self) -> dict[str, "Node"]: ...
    def attribute(self, name: str) -> Tree: ...
    def follow(self, attribute: str) -> "Node | None": ...
    def read(self) -> Tree: ...


class Stored:
    """A large HDF5 or Zarr array, left on disk. MATLAB stores its arrays `transposed`."""

    def __init__(self, dataset: Tree, transposed: bool = False) -> None:
        self.dataset, self.transposed = dataset, transposed
        self.shape = dataset.shape[::-1] if transposed else dataset.shape
        self.dtype, self.ndim, self.size = dataset.dtype, dataset.ndim, math.prod(self.shape)

    def __getitem__(self, index: slice | tuple[slice, ...]) -> np.ndarray:
        index = index if isinstance(index, tuple) else (index,)
        index += (slice(None),) * (self.ndim - len(index))
        with decoding("HDF5 or Zarr"):
            return self.dataset[index[::-1]].T if self.transposed else self.dataset[index]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        check_stored_size(self.dataset)
        return np.asarray(self[()], dtype=dtype)


def check_stored_size(dataset: Tree) -> None:
    """Refuse an array that would not fit in memory. A tiny file may declare one of any size."""
    try:
        n_bytes = math.prod(dataset.shape) * dataset.dtype.itemsize
        check_memory(n_bytes, f"An array of shape {dataset.shape}", "Save a part of it.")
    except ValueError as error:
        raise ReadError(str(error)) from None


def as_tree(value: Tree) -> Tree:
    """Python containers, records and tensors as a tree."""
    if isinstance(value, Mapping):
        return {str(key): as_tree(item) for key, item in value.items()}
    if isinstance(value, str) or sparse.issparse(value):
        return value
    if isinstance(value, list | tuple):
        try:
            array = np.asarray(value)
            if array.dtype == object and all(isinstance(v, int | float | None) for v in value):
                return array.astype(np.float64)  # JSON's null is NaN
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


def cells(items: Sequence[Tree]) -> np.ndarray:
    """An array of objects, whatever their shapes."""
    return np.fromiter(items, dtype=object, count=len(items))


def is_cells(node: Tree) -> bool:
    return isinstance(node, np.ndarray) and node.dtype == object


def is_numeric(node: Tree) -> bool:
    is_array = isinstance(node, np.ndarray | Stored) or sparse.issparse(node)
    return is_array and node.dtype.kind in "biuf"


def extent(node: Tree) -> tuple[int, ...]:
    """The shape without its axes of length 1, which MATLAB adds freely."""
    return tuple(n for n in node.shape if n != 1)


def is_vector(node: Tree) -> bool:
    return is_numeric(node) and (len(extent(node)) <= 1 or 0 in node.shape)


def readable(node: Tree) -> Tree:
    """The node itself, or an error that says why it could not be read."""
    if isinstance(node, Unreadable):
        raise ReadError(node.reason)
    return node


def dense(node: Tree) -> np.ndarray:
    return node.toarray() if sparse.issparse(node) else np.asarray(node)


def peek(node: Tree) -> np.ndarray:
    """The beginning of an array along its longest axis; of a sparse one, some entries and a 0."""
    if sparse.issparse(node):
        return np.append(node.tocoo().data[:PEEK], 0)
    if node.size <= PEEK:
        return np.asarray(node)
    index = [slice(4096)] * node.ndim
    longest = int(np.argmax(node.shape))
    index[longest] = slice(max(16, PEEK * node.shape[longest] // node.size))
    return node[tuple(index)]


def as_column(node: Tree) -> np.ndarray | None:
    """A vector of numbers or names, from an array or from cells that each hold one."""
    if is_vector(node):
        return dense(node).ravel()
    if not isinstance(node, np.ndarray) or len(extent(node)) > 1:
        return None
    if not is_cells(node):
        return node.ravel() if node.dtype.kind == "U" else None
    return one_each(list(node.flat))


def one_each(leaves: Sequence[Tree]) -> np.ndarray | None:
    """The leaves as a vector, if each is one name or one number."""
    if all(isinstance(leaf, str) for leaf in leaves):
        return np.array(leaves, dtype=str)
    if all(
        isinstance(leaf, np.ndarray) and leaf.size == 1 and not is_cells(leaf) for leaf in leaves
    ):
        return np.array([leaf.item() for leaf in leaves])
    return None


def leaves(
    node: Tree, name: str = "", index: tuple[int, ...] = ()
) -> Iterator[tuple[str, tuple[int, ...], Tree]]:
    """Every leaf, with the dotted name of its fields and its place in the cells on the way."""
    if isinstance(node, dict):
        for key, child in node.items():
            yield from leaves(child, join(name, key), index)
    elif isinstance(node, Table):
        yield from leaves(node.columns, name, index)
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


def narrow(node: Tree, path: list[str]) -> tuple[Tree, list[str]]:
    """Apply the numbers in `path` to cells. Returns the smaller tree and the names that remain."""
    if path and is_cells(node) and path[0].isdigit():
        if not 1 <= int(path[0]) <= node.size:
            raise ReadError(
                f"variable asks for cell {path[0]}, but they run from 1 to {node.size}."
            )
        return narrow(node.ravel(order="F")[int(path[0]) - 1], path[1:])
    if path and is_cells(node) and node.size == 1:
        return narrow(node.flat[0], path)
    if path and isinstance(node, dict) and path[0] in node:
        child, rest = narrow(node[path[0]], path[1:])
        return node | {path[0]: child}, [path[0], *rest]
    return node, path
