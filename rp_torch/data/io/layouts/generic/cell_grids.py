"""Deciding what the axes of a MATLAB cell array stand for.

A grid of cells that each hold spike times has three common meanings: neurons × trials, electrodes ×
units (every cell is then a different neuron), or a table with a row for each unit and a column for
each of its properties. The file does not say which, so the times, the rates and the names decide.
"""

import numpy as np

from rp_torch.checks import warn
from rp_torch.data.axes import EVIDENT_RATIO, SAMPLE, axis_by_rates
from rp_torch.data.errors import ReadError
from rp_torch.data.io.names import role_of
from rp_torch.data.io.tree import Tree, dense
from rp_torch.data.recording import Spikes, one_after_another

Pieces = dict[tuple[int, ...], Tree]  # one field's array in each cell, by the cell's index


def grid_axis(
    name: str, field: str, spikes: Spikes, places: np.ndarray, is_brief: bool
) -> int | None:
    """The axis that counts neurons in a grid of spike trains, or None if every cell is a neuron.

    The evidence is taken in this order:

    1. If the cells along one axis follow each other in time, that axis counts trials.
    2. If the spikes span more than a trial, and the spike counts do not repeat along any axis as
       they would over trials, the grid is electrodes × units.
    3. A name such as `unit` or `trial` says what its index counts.
    4. Firing rates differ more between neurons than between trials.

    Args:
        name: the variable that holds the cells.
        field: the field of each cell that holds the times, if the cells are structs.
        spikes: the spikes, with each cell treated as a neuron of its own.
        places: each cell's index in the grid, `[cells, axes]`.
        is_brief: whether all the spikes fall within the duration of one trial.
    """
    counts = np.zeros(places.max(axis=0) + 1)
    counts[tuple(places.T)] = np.bincount(spikes.columns, minlength=len(places))
    grid = f"{' × '.join(map(str, counts.shape))} cells of {name!r}"
    in_turn = [a for a in (0, 1) if one_after_another(spikes.times, places[spikes.columns, a])]
    if len(in_turn) == 1 and counts.ndim == 2:
        return 1 - in_turn[0]

    by_rates = axis_by_rates(counts)
    if not is_brief and not _is_repeatable(counts, by_rates):
        if counts.all() and not field:
            warn(
                f"Each of the {grid} was read as a neuron, as in electrodes × units. If they are "
                "neurons by trial or session, give neuron_axis.",
                "neuron_axis",
            )
        return None
    if field and counts.ndim == 2:  # as in unit(k).times{trial} or R(trial).unit(k).times
        outer, inner = role_of(name.rpartition(".")[2]), role_of(field.partition(".")[0])
        if outer == "unit":
            return 0
        if outer == "trial" or (inner == "unit" and "." in field):
            return 1
    if by_rates is None:
        raise ReadError(
            f"The {grid} look like spike times by neuron and trial. Give neuron_axis=0 if the "
            "first index counts neurons, neuron_axis=1 if the second does, and so on.",
            "neuron_axis",
        )
    return by_rates


def axis_of_matrices(matrices: list[Tree]) -> int | None:
    """The neuron axis of the matrices stacked as cells × rows × columns, judged by firing rates.

    It is None if the rates single out no axis, or if the matrices are too large to compare.
    """
    rows, columns = matrices[0].shape
    if rows * columns > SAMPLE // 4:
        return None
    axis = axis_by_rates(np.stack([dense(m) > 0 for m in matrices[: SAMPLE // (rows * columns)]]))
    if axis and (rows, columns)[axis - 1] >= EVIDENT_RATIO * (columns, rows)[axis - 1]:
        raise ReadError(
            f"By their rates, the longer side of these {rows} × {columns} matrices holds the "
            "neurons. Give neuron_axis=0 if each row is a neuron, or 1 if each column is.",
            "neuron_axis",
        )
    return axis


def _is_repeatable(counts: np.ndarray, axis: int | None) -> bool:
    """Whether the neurons along `axis` have similar spike counts in all their cells (trials)."""
    if axis is None or not counts.all():
        return False
    rows = np.moveaxis(counts, axis, 0).reshape(counts.shape[axis], -1)
    return bool(np.median(rows.std(axis=1) / rows.mean(axis=1)) < 0.25)


def without_descriptions(pieces: Pieces) -> Pieces:
    """The column of spike trains, if the cells form a table with a row for each unit.

    Spike trains differ in length from unit to unit, whereas ids and waveforms do not. So if exactly
    one column varies in length, only that one is kept. Any other grid is returned unchanged.
    """
    if {len(place) for place in pieces} != {2}:
        return pieces
    sizes: dict[int, list[int]] = {}
    for (_, column), leaf in pieces.items():
        sizes.setdefault(column, []).append(leaf.size)
    varied = [column for column, lengths in sizes.items() if len(set(lengths)) > 1]
    if len(varied) != 1 or min(map(len, sizes.values())) < 4 or max(sizes[varied[0]]) < 20:
        return pieces
    return {place[:1]: leaf for place, leaf in pieces.items() if place[1] == varied[0]}
