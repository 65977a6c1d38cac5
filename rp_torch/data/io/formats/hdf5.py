"""HDF5 files as trees, with the conventions of MATLAB v7.3 and of stored sparse matrices."""

from typing import Any

import h5py
import numpy as np
from scipy import sparse

from rp_torch.data.io.formats.matlab import OBJECT
from rp_torch.data.io.names import role_of
from rp_torch.data.io.tree import Stored, Unreadable, as_tree, cells
from rp_torch.data.units import natural_key

LARGE = 1 << 22  # datasets of more values stay on disk until they are chosen
MAX_DEPTH = 24  # links and references can form cycles


def read_hdf5(node: Any, parents: tuple[Any, ...] = ()) -> Any:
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


def text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _dataset(dataset: h5py.Dataset, kind: str | None, parents: tuple[Any, ...]) -> Any:
    if dataset.external or dataset.is_virtual:
        return Unreadable(f"{dataset.name} is stored in other files. Save it into this one.")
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
    if dataset.size > LARGE and dataset.dtype.kind in "biuf":
        return Stored(dataset, transposed=kind is not None)
    values = np.asarray(dataset[()])
    return as_tree(values if kind is None else values.T)


def _is_struct_column(member: Any) -> bool:
    """A struct array keeps each field as references that, unlike a cell array, have no class."""
    return (
        isinstance(member, h5py.Dataset)
        and h5py.check_ref_dtype(member.dtype) is h5py.Reference
        and "MATLAB_class" not in member.attrs
    )


def _matlab_sparse(group: h5py.Group) -> Any:
    """Compressed columns; a matrix of zeros has neither `data` nor `ir`."""
    starts = group["jc"][()].ravel().astype(np.int64)
    shape = (int(np.ravel(group.attrs["MATLAB_sparse"])[0]), len(starts) - 1)
    if "data" not in group:
        return sparse.csc_array(shape, dtype=bool)
    rows = group["ir"][()].ravel().astype(np.int64)
    matrix = sparse.csc_array((group["data"][()].ravel(), rows, starts), shape=shape)
    matrix.check_format()
    return matrix
