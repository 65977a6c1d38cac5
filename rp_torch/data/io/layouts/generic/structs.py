"""Recordings that take several fields of a struct, or several variables of a file."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from rp_torch.data.errors import damaged
from rp_torch.data.io.layouts.generic.arrays import Candidate, rises
from rp_torch.data.io.layouts.generic.cell_arrays import cell_candidates
from rp_torch.data.io.layouts.generic.spike_tables import (
    find_roles,
    spikes_from_rows,
    with_one_unit,
)
from rp_torch.data.io.names import mentions, role_of, suggests_other, suggests_spikes
from rp_torch.data.io.tree import (
    Tree,
    as_column,
    cells,
    dense,
    is_cells,
    is_vector,
    join,
    one_each,
    peek,
    steps,
)
from rp_torch.data.options import Options
from rp_torch.data.recording import Spikes, is_whole


def joint_candidates(
    name: str, struct: dict[str, Tree], options: Options
) -> tuple[list[Candidate | None], set[str]]:
    """The recordings that take several fields of a struct, and the fields that they use up."""
    found: list[Candidate | None] = []
    used: set[str] = set()
    for stem, keys in _families(struct).items():
        members = cells([struct[key] for key in keys])
        for candidate in cell_candidates(join(name, f"{stem}*"), members, options, keys):
            found.append(replace(candidate, left_out=_other_trains(struct, keys)))
            used |= set(keys) if candidate.plausible else set()

    if by_trial := _trains_with_trials(name, struct):
        found.append(by_trial)
        used |= {key for key in struct if role_of(key) in ("time", "trial")}

    by_length: dict[int, dict[str, np.ndarray]] = {}
    lengths = [getattr(node, "size", 0) for node in struct.values()]
    for (key, node), length in zip(struct.items(), lengths, strict=True):
        is_paired = key not in used and length > 1 and lengths.count(length) > 1
        if is_paired and not sparse.issparse(node) and (column := as_column(node)) is not None:
            by_length.setdefault(length, {})[key] = column
    for length, columns in by_length.items():
        stated = options.columns if length == max(by_length) else None
        if stated is None and options.label_column in columns:
            columns = with_one_unit(columns, options.label_column)
        roles = find_roles(columns, stated, options.label_column)
        if roles and (stated or len(np.unique(columns[roles.unit])) < length):
            description = f"{length} spike times with units in {roles.unit!r}"
            read = partial(spikes_from_rows, columns, roles)
            is_all = not name and len(columns) >= len(struct) and role_of(roles.unit) == "unit"
            plausible = bool(stated) or is_all or _is_irregular(columns[roles.time])
            found.append(Candidate(join(name, roles.time), description, length, plausible, read))

    if steps(str(options.variable)) == [*steps(name), "*"]:  # every vector, whatever its family
        whole = _named_trains(name, {k: v for k, v in struct.items() if is_vector(v)}, options)
        return [*(whole or found)], used
    vectors = {key: node for key, node in struct.items() if is_vector(node) and key not in used}
    if not any(candidate and candidate.plausible for candidate in found):
        found += _end_to_end(name, vectors) or _named_trains(name, vectors, options)
    return found, used


def _families(struct: dict[str, Tree]) -> dict[str, list[str]]:
    """Fields whose names differ only in a number, such as `sig001a` and `sig002b`."""
    families: dict[str, list[str]] = {}
    for key, node in struct.items():
        if re.search(r"\d", key):
            stem = _stem(key)
            is_part = any(mentions(stem, role) for role in ("unit", "trial", "electrode"))
            if is_vector(node) or is_part or (not stem and isinstance(node, dict)):
                families.setdefault(stem, []).append(key)
    return {stem: keys for stem, keys in families.items() if len(keys) > 1}


def _stem(key: str) -> str:
    return re.sub(r"\d+[a-zA-Z]?(?![a-zA-Z])|\d+", "", key).strip("_- ")


def _other_trains(struct: dict[str, Tree], keys: list[str]) -> tuple[str, ...]:
    """Fields outside a family that are named like its members, or that look like spike trains."""

    def is_train(key: str, node: Tree) -> bool:
        if suggests_other(key) or (suggests_spikes(keys[0]) and not suggests_spikes(key)):
            return False
        times = np.ravel(peek(node)) if is_vector(node) else np.empty(0)
        return len(times) > 2 and rises(times) and _is_irregular(times)

    return tuple(
        key
        for key, node in struct.items()
        if key not in keys and (key != _stem(key) == _stem(keys[0]) or is_train(key, node))
    )


def _trains_with_trials(name: str, struct: dict[str, Tree]) -> Candidate | None:
    """Cells of each unit's times within trials, beside cells of each spike's trial."""
    columns = {
        key: [dense(leaf).ravel() for leaf in node.flat]
        for key, node in struct.items()
        if role_of(key) in ("time", "trial") and is_cells(node) and all(map(is_vector, node.flat))
    }
    trials = next((columns[key] for key in columns if role_of(key) == "trial"), None)
    if not trials or not is_whole(numbers := np.concatenate(trials)):
        return None
    lengths = list(map(len, trials))
    keys = [k for k in columns if role_of(k) == "time" and list(map(len, columns[k])) == lengths]
    if not keys:
        return None
    key = min(keys, key=lambda key: is_whole(np.concatenate(columns[key])))  # seconds first

    def read() -> Spikes:
        units = np.repeat(np.arange(len(lengths)), lengths)
        ids, trial = np.unique(numbers, return_inverse=True)
        times = np.concatenate(columns[key])
        return Spikes(times, units, len(lengths), trials=trial, n_trials=len(ids))

    description = f"{len(lengths)} cells of spike times with their trials"
    return Candidate(join(name, key), description, len(numbers), True, read)


def _end_to_end(name: str, vectors: dict[str, Tree]) -> list[Candidate]:
    """All units' times in one vector, beside each unit's count or the position of its end."""
    key = max(vectors, key=lambda key: vectors[key].size, default="")
    if not (suggests_spikes(key) or role_of(key) == "time"):
        return []
    total = vectors[key].size
    for other, node in vectors.items():
        if not 1 < node.size < total or not re.search("count|index|ptr|^n|len|end", other.lower()):
            continue
        values = np.ravel(node)
        for ends in (
            np.cumsum(values),
            values[1:] if values[0] == 0 and "ptr" in other else values,
        ):
            if ends[-1] == total and is_whole(ends) and rises(ends):
                trains = np.split(np.ravel(vectors[key]), ends[:-1].astype(np.int64))
                description = f"{total} spike times divided by {other!r}"
                read = partial(Spikes.from_trains, trains)
                return [Candidate(join(name, key), description, total, True, read)]
    return []


def _named_trains(name: str, vectors: dict[str, Tree], options: Options) -> list[Candidate]:
    """A struct of nothing but spike trains, each under its unit's name."""
    keys = [key for key, node in vectors.items() if node.size != 1 and not suggests_other(key)]
    if len(keys) < 2 or not all(role_of(k) is None and rises(peek(vectors[k])) for k in keys):
        return []
    return list(cell_candidates(join(name, "*"), cells([vectors[k] for k in keys]), options, keys))


def records_as_columns(node: Tree) -> Tree:
    """A list of structs that each describe one spike, as a struct of vectors; else the node."""
    if not is_cells(node) or not node.size or not all(isinstance(r, dict) for r in node.flat):
        return node
    columns = {key: one_each([r.get(key) for r in node.flat]) for key in node.flat[0]}
    is_table = all(column is not None for column in columns.values())
    return columns if is_table and "time" in map(role_of, columns) else node


def assemble_sparse(struct: dict[str, Tree]) -> Tree:
    """The matrix whose parts `scipy.sparse.save_npz` or AnnData stored; else the struct itself."""
    if not {"data", "shape"} <= struct.keys():
        return struct
    layout = str(struct.get("format", struct.get("encoding-type", "")))[:3]
    if layout not in ("csr", "csc", "coo"):
        return struct
    try:
        data, shape = np.asarray(struct["data"]), tuple(struct["shape"])
        if layout == "coo":
            coords = struct["coords"] if "coords" in struct else (struct["row"], struct["col"])
            return sparse.coo_array((data, tuple(coords)), shape=shape)
        parts = (data, np.asarray(struct["indices"]), np.asarray(struct["indptr"]))
        matrix = (sparse.csr_array if layout == "csr" else sparse.csc_array)(parts, shape=shape)
        matrix.check_format()
    except (KeyError, ValueError) as error:
        raise damaged("sparse matrix", error) from error
    return matrix


def _is_irregular(times: np.ndarray) -> bool:
    intervals = np.diff(times[:1000].astype(np.float64))
    return bool(np.ptp(intervals) > 0.1 * np.abs(intervals).mean())
