"""Find the one recording in a tree of variables, or list the candidates."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from rp_torch.checks import warn
from rp_torch.data.clock import span_of
from rp_torch.data.errors import Alternative, ReadError
from rp_torch.data.io.layouts.generic.arrays import Candidate, array_candidate
from rp_torch.data.io.layouts.generic.cell_arrays import cell_candidates
from rp_torch.data.io.layouts.generic.metadata import add_context
from rp_torch.data.io.layouts.generic.structs import (
    assemble_sparse,
    joint_candidates,
    records_as_columns,
)
from rp_torch.data.io.layouts.generic.tables import read_table, table_candidate
from rp_torch.data.io.names import (
    mentions,
    names_times,
    names_trials,
    suggests_other,
    suggests_spikes,
    ticks_in,
)
from rp_torch.data.io.tree import (
    Table,
    Tree,
    Unreadable,
    is_cells,
    is_numeric,
    join,
    leaves,
    narrow,
    steps,
)
from rp_torch.data.options import Options
from rp_torch.data.recording import Binned, Recording, Spikes, is_whole
from rp_torch.data.units import abridge

SMALL = 500  # an array of fewer values, beside a far larger one, is probably metadata
BRIEF = 20  # seconds; a population is recorded for longer, and a trial is not


def find_recording(tree: Tree, options: Options, *, unasked: bool = True) -> Recording:
    """Read the variable that the options name or, if `unasked` allows it, the only candidate."""
    if isinstance(tree, Table):
        return _with_trial_hint(read_table(tree, options), options)
    tree, path = narrow(tree, steps(str(options.variable or "")))
    covariates = list(map(steps, options.covariate_variables))
    everything = [
        c
        for c in _candidates("", tree, {}, options)
        if not any(steps(c.name)[-len(other) :] == other for other in covariates)
    ]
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
                raise ReadError(leaf.reason)
    best = exact or _prefer_spikes(plausible) or [c for c in found if c.plausible]
    best = _without_copies(best or _prefer_spikes(found))
    rivals: list[str] = []
    if len(best) == 1 and not path and not suggests_spikes(best[0].name):
        rivals, strong = _rivals(best[0], found, tree)
        best += strong

    if len(best) == 1 and (unasked or path):
        [chosen] = best
        if rivals:
            warn(
                f"{chosen.name!r} was read, but the recording may be in {abridge(rivals)}. Give "
                "variable to say which it is.",
                "variable",
            )
        if chosen.left_out and not path:
            warn(
                f"{chosen.name!r} was read without {abridge(chosen.left_out)}, which may be "
                "units too. Give that as variable to confirm it, or end it in * alone to read "
                "every vector of numbers as a unit.",
                "variable",
            )
        recording = chosen.read()
        others = [c for c in everything if c.name != chosen.name and not suggests_other(c.name)]
        others = [c for c in others if c.plausible or c.size > chosen.size]
        recording.alternatives += _alternatives(others)
        _use_name(recording, chosen.name)
        return _with_trial_hint(recording, options)
    if best:
        raise ReadError(
            f"Choose what to read with variable. The candidates are {_list(best)}.",
            "variable",
            alternatives=_alternatives(best),
        )
    names = abridge(list(dict.fromkeys(name for name, _, _ in leaves(tree) if name)), 20)
    if path:
        raise ReadError(
            f"variable={options.variable!r} names no matrix or spike times. "
            + (f"Choose from {_list(everything)}." if everything else f"There are only {names}. "),
            "variable",
        )
    raise ReadError(
        f"Found neither a matrix of 2 to 4 axes nor spike times among the variables {names}. "
        "Save the recording as neurons × bins, or as one vector of times for each unit."
    )


def _use_name(recording: Recording, name: str) -> None:
    """Note the variable's name, and the unit of time or the trials that it mentions."""
    last = name.rpartition(".")[2]
    if name:
        recording.notes.insert(0, f"variable {name!r}")
    if isinstance(recording, Spikes) and recording.ticks_per_second is None:
        recording.ticks_per_second = ticks_in(name)
        recording.time_name = recording.time_name or last
    is_one_matrix = isinstance(recording, Binned) and getattr(recording.values, "ndim", 0) == 2
    says_trials = mentions(last, "trial") and names_trials(last) and not re.search(r"\d", last)
    if is_one_matrix and recording.trials is None and says_trials:
        recording.trial_hint = recording.trial_hint or f"the matrix is called {last!r}"


def _alternatives(candidates: list[Candidate]) -> list[Alternative]:
    return [Alternative({"variable": c.name}, c.description) for c in candidates[:12]]


def _with_trial_hint(recording: Recording, options: Options) -> Recording:
    """Note that many brief, unnamed spike trains may be the trials of a single neuron."""
    if isinstance(recording, Spikes) and recording.trials is None and recording.times.size:
        counts = np.bincount(recording.columns, minlength=recording.n_neurons)
        ticks = options.ticks_per_second or recording.ticks_per_second or 1.0
        span = span_of(recording) / ticks
        is_alike = counts.var() < 2 * counts.mean() + 0.04 * counts.mean() ** 2
        is_brief = span <= (BRIEF if is_alike else BRIEF / 4)
        if len(counts) >= 8 and is_brief and recording.unit_ids is None:
            hint = f"they fire for only {span:.2g} s"
            recording.trial_hint = recording.trial_hint or hint
    return recording


def _candidates(
    name: str, node: Tree, neighbours: dict[str, Tree], options: Options
) -> Iterator[Candidate]:
    while is_cells(node) and node.size == 1 and not is_cells(node.flat[0]):
        node = node.flat[0]
    node = assemble_sparse(node) if isinstance(node, dict) else records_as_columns(node)

    found: list[Candidate | None] = []
    if isinstance(node, dict):
        neighbours = node | {key: value for key, value in neighbours.items() if key not in node}
        found, used = joint_candidates(name, node, options)
        for key, child in node.items():
            for candidate in _candidates(join(name, key), child, neighbours, options):
                yield replace(candidate, plausible=False) if key in used else candidate
    elif is_cells(node):
        found = list(cell_candidates(name, node, options))
    elif isinstance(node, Table):
        found = [table_candidate(name, node, options)]
    elif is_numeric(node):
        found = [array_candidate(name, node, options)]
    for candidate in filter(None, found):
        yield replace(candidate, read=partial(_read, candidate, neighbours, options))


def _read(candidate: Candidate, neighbours: dict[str, Tree], options: Options) -> Recording:
    return add_context(candidate.read(), neighbours, options)


def _prefer_spikes(candidates: list[Candidate]) -> list[Candidate]:
    """The candidates whose names suggest spikes, and any matrix over a tenth of their size."""
    named = [c for c in candidates if suggests_spikes(c.name)]
    named = [c for c in named if names_times(c.name)] or named  # not every field of `spikes`
    largest = max((c.size for c in named), default=0)
    return [
        c for c in candidates if not named or c in named or (c.is_matrix and 10 * c.size > largest)
    ]


def _rivals(
    chosen: Candidate, others: list[Candidate], tree: Tree
) -> tuple[list[str], list[Candidate]]:
    """Larger variables that may be the real recording, with `chosen` only their annotation.

    A small 0/1 table of trials beside a large matrix of ΔF/F is an example. Returns the names of
    all such variables, for a warning, and those that are as likely as `chosen`, for an error.
    """
    is_small = chosen.size < 4 * SMALL
    larger = [
        c
        for c in others
        if c.may_be_activity
        and not suggests_other(c.name)
        and c.size > (3 if is_small else 20) * chosen.size
    ]
    strong = [
        c
        for c in larger
        if c.size > 20 * chosen.size
        and ((is_small and chosen.is_matrix) or (suggests_spikes(c.name) and names_times(c.name)))
    ]
    unreadable = [name for name, _, leaf in leaves(tree) if isinstance(leaf, Unreadable)]
    return [c.name for c in larger] + list(filter(suggests_spikes, unreadable)), strong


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


def _list(candidates: list[Candidate]) -> str:
    shown = ", ".join(f"{c.name!r} ({c.description})" for c in candidates[:12])
    return shown + (f" and {len(candidates) - 12} more" if len(candidates) > 12 else "")
