"""HDF5 files as trees, with the conventions of MATLAB v7.3 and of stored sparse matrices."""

from contextlib import suppress
from functools import cached_property

import h5py
import numpy as np
from scipy import sparse

from rp_torch.data.errors import needs_extra
from rp_torch.data.io.names import role_of
from rp_torch.data.io.tree import (
    LARGE,
    Node,
    Stored,
    Tree,
    Unreadable,
    as_tree,
    cells,
    check_stored_size,
)
from rp_torch.data.units import natural_key

MAX_DEPTH = 24  # links and references can form cycles
OBJECT = (
    "It holds a MATLAB object that cannot be read. Convert it with table2struct, cellstr or "
    "struct, and save it again."
)


def is_hdf5(head: bytes) -> bool:
    return any(head.startswith(b"\x89HDF\r\n\x1a\n", offset) for offset in (0, 512, 1024, 2048))


class HDF5Node:
    def __init__(self, node: h5py.HLObject, parents: tuple[object, ...] = ()) -> None:
        self.node, self.parents = node, parents
        self.is_group = isinstance(node, h5py.Group)

    def attribute(self, name: str) -> Tree:
        value = self.node.attrs.get(name)
        if value is None or isinstance(value, str | bytes):
            return value if value is None else text(value)
        return as_tree(value)

    @cached_property
    def members(self) -> dict[str, Node]:
        """The members, leaving out links to other files or to groups, and any cycle."""
        if not self.is_group or self.node.id in self.parents or len(self.parents) > MAX_DEPTH:
            return {}
        found: dict[str, Node] = {}
        for name in self.node:
            link = self.node.get(name, getlink=True)
            member = None if isinstance(link, h5py.ExternalLink) else self.node.get(name)
            if isinstance(member, h5py.Dataset) or (isinstance(link, h5py.HardLink) and member):
                found[name] = HDF5Node(member, (*self.parents, self.node.id))
        return found

    def follow(self, attribute: str) -> Node | None:
        reference = self.node.attrs.get(attribute)
        is_valid = isinstance(reference, h5py.Reference) and reference
        return HDF5Node(self.node.file[reference]) if is_valid else None

    def read(self) -> Tree:
        return read_hdf5(self.node)


def read_hdf5(node: h5py.HLObject, parents: tuple[object, ...] = ()) -> Tree:
    """The tree below an open file, group or dataset. Links to other files are not followed."""
    if len(parents) > MAX_DEPTH or node.id in parents:
        return {}
    parents = (*parents, node.id)
    attributes = dict.fromkeys(node.attrs)
    kind = text(node.attrs["MATLAB_class"]) if "MATLAB_class" in attributes else None
    if kind is not None and "MATLAB_object_decode" in attributes:
        return Unreadable(OBJECT)
    if isinstance(node, h5py.Dataset):
        if "MATLAB_empty" in attributes or node.shape is None:
            return np.empty(0)
        return _dataset(node, kind, parents)
    if not isinstance(node, h5py.Group):
        return {}
    if "MATLAB_sparse" in attributes:
        return _matlab_sparse(node)

    names = sorted((name for name in node if not name.startswith("#")), key=natural_key)
    members = {
        name: node[name]
        for name in names
        if isinstance(node.get(name, getlink=True), h5py.HardLink)
    }
    fields = {name: read_hdf5(member, parents) for name, member in members.items()}
    if kind == "struct" and members and all(map(_is_struct_column, members.values())):
        shape = next(iter(fields.values())).shape
        rows = zip(*(column.flat for column in fields.values()), strict=True)
        return cells([dict(zip(fields, row, strict=True)) for row in rows]).reshape(shape)
    if kind is None:  # attributes often hold the sample rate, the bin size or the unit names
        for name, member in members.items():
            if role_of(name) == "time" and "units" in member.attrs:
                fields.setdefault("time_unit", text(member.attrs["units"]))
        for name in attributes:
            if name not in fields and node.attrs.get_id(name).dtype.kind in "iufSO":
                value = node.attrs[name]
                if not isinstance(value, h5py.Reference | h5py.Empty):
                    fields[name] = as_tree(value)
    return fields


def text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _dataset(dataset: h5py.Dataset, kind: str | None, parents: tuple[object, ...]) -> Tree:
    if dataset.external or dataset.is_virtual:
        return Unreadable(f"{dataset.name} is stored in other files. Save it into this one.")
    if missing := _missing_filter(dataset):
        what = f"{dataset.name}, which is compressed with the HDF5 filter {missing},"
        return Unreadable(f"{needs_extra(what, 'hdf5')} Failing that, save it with gzip.")
    if dataset.size > LARGE and dataset.dtype.kind in "biuf" and kind != "char":
        return Stored(dataset, transposed=kind is not None)
    if dataset.size > LARGE:
        check_stored_size(dataset)
    if h5py.check_ref_dtype(dataset.dtype) is h5py.Reference:
        references = np.asarray(dataset[()]).T
        file = dataset.file
        items = [read_hdf5(file[ref], parents) if ref else np.empty(0) for ref in references.flat]
        return cells(items).reshape(references.shape)
    if h5py.check_string_dtype(dataset.dtype):
        strings = np.array(dataset.asstr(errors="replace")[()], dtype=str)
        return strings if strings.ndim else str(strings)
    if kind == "char":
        rows = np.atleast_2d(dataset[()].T).astype("<u2")
        lines = [row.tobytes().decode("utf-16-le", "replace").rstrip() for row in rows]
        return lines[0] if len(lines) == 1 else np.array(lines)
    values = np.asarray(dataset[()])
    return as_tree(values if kind is None else values.T)


def _missing_filter(dataset: h5py.Dataset) -> str | None:
    """The number and name of a filter that the dataset needs and that cannot be had."""
    if dataset.chunks is None:
        return None
    properties = dataset.id.get_create_plist()
    for code, _, _, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                import hdf5plugin  # noqa: F401 (importing it registers its filters)
            if not h5py.h5z.filter_avail(code):
                return f"{code} {text(name)[:20]}".strip()
    return None


def _is_struct_column(member: h5py.HLObject) -> bool:
    """A struct array keeps each field as references that, unlike a cell array, have no class."""
    return (
        isinstance(member, h5py.Dataset)
        and h5py.check_ref_dtype(member.dtype) is h5py.Reference
        and "MATLAB_class" not in member.attrs
    )


def _matlab_sparse(group: h5py.Group) -> Tree:
    """Compressed columns; a matrix of zeros has neither `data` nor `ir`."""
    starts = group["jc"][()].ravel().astype(np.int64)
    shape = (int(np.ravel(group.attrs["MATLAB_sparse"])[0]), len(starts) - 1)
    if "data" not in group:
        return sparse.csc_array(shape, dtype=bool)
    rows = group["ir"][()].ravel().astype(np.int64)
    matrix = sparse.csc_array((group["data"][()].ravel(), rows, starts), shape=shape)
    matrix.check_format()
    return matrix
