"""What the axes of a grid of cells stand for: neurons, trials, electrodes or properties."""

import numpy as np

from rp_torch.checks import warn
from rp_torch.data.axes import EVIDENT_RATIO, SAMPLE, axis_by_rates
from rp_torch.data.errors import ReadError
from rp_torch.data.io.names import role_of
from rp_torch.data.io.tree import Tree, dense
from rp_torch.data.recording import Spikes, one_after_another

Pieces = dict[tuple[int, ...], Tree]  # the leaves of one field, by their place in the cells


def grid_axis(
    name: str, field: str, spikes: Spikes, places: np.ndarray, *, is_brief: bool
) -> int | None:
    """The neuron axis of cells of times by neuron and trial; None if each cell is a neuron.

    `spikes` has a column for each cell, and `places` `[cells, axes]` says where that cell is.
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
    """The neuron axis of cells × rows × columns by the rates, if they are plain about it."""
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
    """Whether each supposed neuron fires about as often in all its cells, as it does in trials."""
    if axis is None or not counts.all():
        return False
    rows = np.moveaxis(counts, axis, 0).reshape(counts.shape[axis], -1)
    return bool(np.median(rows.std(axis=1) / rows.mean(axis=1)) < 0.25)


def without_descriptions(pieces: Pieces) -> Pieces:
    """Of a table with a row for each unit, the one column whose cells vary in length as trains do.

    The other columns hold an id, a waveform or the like. Tree other cells come back as they are.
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
