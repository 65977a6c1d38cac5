"""Find the one recording in a tree of variables, or list the candidates."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from rp_torch.data.options import Options
from rp_torch.data.readers.arrays import Candidate, array_candidate, rises
from rp_torch.data.readers.cell_arrays import cell_candidates
from rp_torch.data.readers.names import mentions, role_of, suggests_other, suggests_spikes, ticks_in
from rp_torch.data.readers.neighbours import add_context
from rp_torch.data.readers.spike_rows import find_roles, spikes_from_rows
from rp_torch.data.readers.tree import (
    Unreadable,
    as_column,
    cells,
    damaged,
    is_cells,
    is_numeric,
    is_vector,
    join,
    leaves,
    narrow,
    peek,
    steps,
)
from rp_torch.data.recording import Recording, Spikes, is_whole
from rp_torch.data.units import abridge

SMALL = 500  # values; beside something far larger, this is a map of electrodes or the like


def find_recording(tree: Any, options: Options, *, unasked: bool = True) -> Recording:
    """Read the variable that the options name or, if `unasked` allows it, the only candidate."""
    tree, path = narrow(tree, steps(str(options.variable or "")))
    everything = list(_candidates("", tree, {}, options))
    found = [c for c in everything if steps(c.name)[: len(path)] == path]
    found = found or [c for c in everything if steps(c.name)[-len(path) :] == path]
    exact = [c for c in found if path and steps(c.name) == path]
    if len(exact) > 1:  # a vector of times is also a column of its table
        exact = [c for c in exact if c.plausible] or exact
    plausible = [c for c in found if c.plausible and not suggests_other(c.name)]
    largest = max((c.size for c in plausible), default=0)
    if not any(suggests_spikes(c.name) for c in plausible):  # then size counts for more than names
        plausible += [c for c in found if c.plausible and 0 < 10 * largest < c.size]
        largest = max((c.size for c in plausible), default=0)
        plausible = [c for c in plausible if c.size > min(SMALL, largest / 20)]
    if not exact and not plausible:
        for name, _, leaf in leaves(tree):
            if isinstance(leaf, Unreadable) and steps(name)[: len(path)] in (path, ["None"]):
                raise ValueError(leaf.reason)
    best = exact or _prefer_spikes(plausible) or [c for c in found if c.plausible]
    best = _without_copies(best or _prefer_spikes(found))

    if len(best) == 1 and (unasked or path):
        recording = best[0].read()
        if best[0].name:
            recording.notes.insert(0, f"variable {best[0].name!r}")
        if isinstance(recording, Spikes) and recording.ticks_per_second is None:
            recording.ticks_per_second = ticks_in(best[0].name)
        return recording
    if best:
        raise ValueError(f"Choose what to read with variable. The candidates are {_list(best)}.")
    names = abridge(list(dict.fromkeys(name for name, _, _ in leaves(tree) if name)), 20)
    if path:
        raise ValueError(
            f"variable={options.variable!r} names no matrix or spike times. "
            + (f"Choose from {_list(everything)}." if everything else f"There are only {names}. ")
        )
    raise ValueError(
        f"Found neither a matrix of 2 or 3 axes nor spike times among the variables {names}.  "
        "Save the recording as neurons × bins, or as one vector of times for each unit."
    )


def _candidates(
    name: str, node: Any, neighbours: dict[str, Any], options: Options
) -> Iterator[Candidate]:
    while is_cells(node) and node.size == 1 and not is_cells(node.flat[0]):
        node = node.flat[0]
    if isinstance(node, dict):
        node = _assemble_sparse(node)

    found: list[Candidate | None] = []
    if isinstance(node, dict):
        neighbours = node | {key: value for key, value in neighbours.items() if key not in node}
        found, used = _joint_candidates(name, node, options)
        for key, child in node.items():
            for candidate in _candidates(join(name, key), child, neighbours, options):
                yield replace(candidate, plausible=False) if key in used else candidate
    elif is_cells(node):
        found = list(cell_candidates(name, node, options))
    elif is_numeric(node):
        found = [array_candidate(name, node, options)]
    for candidate in filter(None, found):
        yield replace(candidate, read=partial(_read, candidate, neighbours, options))


def _read(candidate: Candidate, neighbours: dict[str, Any], options: Options) -> Recording:
    return add_context(candidate.read(), neighbours, options)


def _joint_candidates(
    name: str, struct: dict[str, Any], options: Options
) -> tuple[list[Candidate | None], set[str]]:
    """The recordings that take several fields of a struct, and the fields that are mere parts."""
    found: list[Candidate | None] = []
    used: set[str] = set()
    for stem, keys in _families(struct).items():
        members = cells([struct[key] for key in keys])
        for candidate in cell_candidates(join(name, f"{stem}*"), members, options, keys):
            found.append(candidate)
            used |= set(keys) if candidate.plausible else set()

    by_length: dict[int, dict[str, np.ndarray]] = {}
    lengths = [getattr(node, "size", 0) for node in struct.values()]
    for (key, node), length in zip(struct.items(), lengths, strict=True):
        is_paired = key not in used and length > 1 and lengths.count(length) > 1
        if is_paired and not sparse.issparse(node) and (column := as_column(node)) is not None:
            by_length.setdefault(length, {})[key] = column
    for length, columns in by_length.items():
        stated = options.columns if length == max(by_length) else None
        roles = find_roles(columns, stated)
        if roles and (stated or len(np.unique(columns[roles.unit])) < length):
            description = f"{length} spike times with units in {roles.unit!r}"
            read = partial(spikes_from_rows, columns, roles)
            plausible = bool(stated) or _is_irregular(columns[roles.time])
            found.append(Candidate(join(name, roles.time), description, length, plausible, read))

    vectors = {key: node for key, node in struct.items() if is_vector(node) and key not in used}
    if not any(candidate and candidate.plausible for candidate in found):
        found += _end_to_end(name, vectors) or _named_trains(name, vectors, options)
    return found, used


def _families(struct: dict[str, Any]) -> dict[str, list[str]]:
    """Fields whose names differ only in a number, such as `sig001a` and `sig002b`."""
    families: dict[str, list[str]] = {}
    for key, node in struct.items():
        if re.search(r"\d", key):
            stem = re.sub(r"\d+[a-zA-Z]?(?![a-zA-Z])|\d+", "", key).strip("_- ")
            is_part = any(mentions(stem, role) for role in ("unit", "trial", "electrode"))
            if is_vector(node) or is_part or (not stem and isinstance(node, dict)):
                families.setdefault(stem, []).append(key)
    return {stem: keys for stem, keys in families.items() if len(keys) > 1}


def _end_to_end(name: str, vectors: dict[str, Any]) -> list[Candidate]:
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


def _named_trains(name: str, vectors: dict[str, Any], options: Options) -> list[Candidate]:
    """A struct of nothing but spike trains, each under its unit's name."""
    keys = [key for key, node in vectors.items() if node.size != 1 and not suggests_other(key)]
    if len(keys) < 2 or not all(role_of(k) is None and rises(peek(vectors[k])) for k in keys):
        return []
    return list(cell_candidates(join(name, "*"), cells([vectors[k] for k in keys]), options, keys))


def _assemble_sparse(struct: dict[str, Any]) -> Any:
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


def _prefer_spikes(candidates: list[Candidate]) -> list[Candidate]:
    """Those that are called spikes, and any matrix large enough to be their rival."""
    named = [c for c in candidates if suggests_spikes(c.name)]
    largest = max((c.size for c in named), default=0)
    return [
        c for c in candidates if not named or c in named or (c.is_matrix and 10 * c.size > largest)
    ]


def _without_copies(candidates: list[Candidate]) -> list[Candidate]:
    """One candidate, in seconds, if they are all the same spikes on different clocks."""
    if not 1 < len(candidates) <= 4 or not all(c.plausible and not c.is_matrix for c in candidates):
        return candidates
    try:
        readings = [candidate.read() for candidate in candidates]
    except ValueError:
        return candidates
    shapes = []
    for spikes in readings:
        if not isinstance(spikes, Spikes) or not spikes.times.any():
            return candidates
        times = np.sort(spikes.times.astype(np.float64))
        shapes.append(times / np.abs(times).max())
    if any(s.shape != shapes[0].shape or np.abs(s - shapes[0]).max() > 1e-6 for s in shapes):
        return candidates
    whole = [isinstance(spikes, Spikes) and is_whole(spikes.times) for spikes in readings]
    return [candidates[whole.index(min(whole))]]


def _is_irregular(times: np.ndarray) -> bool:
    intervals = np.diff(times[:1000].astype(np.float64))
    return bool(np.ptp(intervals) > 0.1 * np.abs(intervals).mean())


def _list(candidates: list[Candidate]) -> str:
    shown = ", ".join(f"{c.name!r} ({c.description})" for c in candidates[:12])
    return shown + (f" and {len(candidates) - 12} more" if len(candidates) > 12 else "")
