"""Recordings spread over cells or a struct array: one piece for each unit or trial."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from rp_torch.checks import warn
from rp_torch.data.clock import span_of
from rp_torch.data.errors import ReadError
from rp_torch.data.io.layouts.generic import arrays, cell_grids, spike_tables
from rp_torch.data.io.layouts.generic.arrays import Candidate, rises
from rp_torch.data.io.layouts.generic.cell_grids import Pieces
from rp_torch.data.io.layouts.generic.metadata import describe_units, labels_among, names_among
from rp_torch.data.io.layouts.generic.spike_tables import Roles, find_roles, spikes_from_rows
from rp_torch.data.io.names import mentions, names_times, role_of, suggests_spikes, ticks_in
from rp_torch.data.io.tree import dense, is_numeric, is_vector, join, leaves, one_each, peek
from rp_torch.data.options import Options
from rp_torch.data.recording import Binned, Recording, Spikes, one_after_another
from rp_torch.data.units import UnitId, distinct_ids


@dataclass
class _Cells:
    name: str
    fields: dict[str, Pieces]
    keys: list[str] | None  # where the cells were variables of their own, their names
    options: Options

    def candidate(self, field: str) -> Candidate | None:
        pieces = {place: leaf for place, leaf in self.fields[field].items() if is_numeric(leaf)}
        filled = [leaf for leaf in pieces.values() if 0 not in leaf.shape]
        sizes = [int(np.prod(leaf.shape, dtype=float)) for leaf in filled]
        if max(sizes, default=0) < 2:
            return None
        name = join(self.name, field)

        def candidate(kind: str, plausible: bool, read: Callable[[], Recording]) -> Candidate:
            shape = " × ".join(map(str, filled[0].shape))
            description = f"{len(filled)} cells of {kind}, the first {shape}"
            return Candidate(name, description, sum(sizes), plausible, read, kind == "matrices")

        samples = [peek(leaf) for leaf in filled[:: max(1, len(filled) // 50)]]
        values = np.concatenate([sample.ravel() for sample in samples])
        counts = arrays.holds_small_counts(values) or self.options.threshold is not None
        counts = counts and sum(sizes) >= arrays.MIN_VALUES
        if all(map(is_vector, filled)):
            rising = np.mean([rises(sample) for sample in samples]) > 0.9
            if len(set(sizes)) == 1 and not rising and (counts or not suggests_spikes(name)):
                return candidate(
                    "matrices" if counts else "values", counts, partial(self.rows, pieces)
                )
            plausible = (rising and not all(map(_is_regular, samples))) or (
                suggests_spikes(name) and names_times(name)
            )
            plausible = plausible and not _are_labels(values)
            return candidate(
                "spike times", plausible and len(filled) > 1, partial(self.trains, field, pieces)
            )
        if any(leaf.ndim != 2 for leaf in filled):
            return None
        if not counts and all(s.ndim == 2 and _begins_with_times(s) for s in samples):
            return candidate("spike tables", True, partial(self.tables, field, pieces))
        counts = counts or arrays.holds_counts(values)
        return candidate("matrices" if counts else "values", counts, partial(self.trials, pieces))

    def rows(self, pieces: Pieces) -> Binned:
        """One vector of bins for each neuron."""
        pieces = _filled(pieces)
        rows = np.stack([dense(leaf).ravel() for leaf in pieces.values()])
        binned = Binned(rows, neuron_axis=0, unit_ids=self._unit_ids(list(pieces)))
        if mentions(self.name.rpartition(".")[2], "trial") and not mentions(self.name, "unit"):
            binned.trial_hint = f"their cells are called {self.name!r}"
        describe_units(binned, self._scalars(list(pieces)), len(pieces))
        return binned

    def trials(self, pieces: Pieces) -> Binned:
        """One matrix for each trial, unless the name or the rates say that each is a neuron's."""
        pieces = _filled(pieces)
        matrices = list(pieces.values())
        axis = None  # of the neurons, in cells × rows × columns
        if len(matrices) > 1 and len({matrix.shape for matrix in matrices}) == 1:
            if role_of(self.name.rpartition(".")[2]) == "unit":
                axis = 0
            elif self.options.neuron_axis is None and self.options.threshold is None:
                axis = cell_grids.axis_of_matrices(matrices)
        if axis == 0:
            stack = np.stack([dense(matrix) for matrix in matrices])
            return Binned(stack, neuron_axis=0, unit_ids=self._unit_ids(list(pieces)))
        labels = labels_among(self._scalars(list(pieces)), len(pieces))
        return Binned(matrices, neuron_axis=axis and axis - 1, labels=labels)

    def tables(self, field: str, pieces: Pieces) -> Spikes:
        """Cells with a row for each spike: its time, then its unit or values such as position."""
        pieces = _filled(pieces)
        if {leaf.shape[1] for leaf in pieces.values()} == {2}:
            columns = dict(zip("01", np.concatenate(list(pieces.values())).T, strict=True))
            if roles := find_roles(columns):
                return self._with_ids(columns, roles, [leaf.shape[0] for leaf in pieces.values()])
        spikes = self.trains(field, {place: dense(leaf)[:, 0] for place, leaf in pieces.items()})
        spikes.notes.append("times in the first column")
        return spikes

    def trains(self, field: str, pieces: Pieces) -> Spikes:
        """One vector of spike times for each neuron, or for each neuron and trial."""
        filled = _filled(pieces)
        lengths = [leaf.size for leaf in filled.values()]
        for other, ids in self.fields.items():
            if role_of(other) == "unit" and lengths == [np.size(ids.get(p, ())) for p in filled]:
                times = np.concatenate([dense(leaf).ravel() for leaf in filled.values()])
                units = np.concatenate([np.ravel(ids[place]) for place in filled])
                return self._with_ids({other: units, field: times}, Roles(other, field), lengths)

        ticks = ticks_in(join(self.name, field))
        pieces = cell_grids.without_descriptions(pieces)
        filled = _filled(pieces)
        if spikes := self._grid(field, pieces, ticks):
            return spikes
        nested = any(len(place) > 1 for place in pieces)
        kept = filled if nested else pieces  # in nested cells an empty one is no neuron at all
        places = sorted(kept)
        spikes = Spikes.from_trains(
            [dense(kept[place]) for place in places], ticks_per_second=ticks
        )
        spikes.unit_ids = self._unit_ids(places)
        if nested:
            self._check_simultaneous(spikes, places)
        elif mentions(self.name.rpartition(".")[2], "trial") and not mentions(self.name, "unit"):
            spikes.trial_hint = f"their cells are called {self.name!r}"
        describe_units(spikes, self._scalars(places), len(places))
        return spikes

    def _check_simultaneous(self, spikes: Spikes, places: list[tuple[int, ...]]) -> None:
        """Check the outer levels of nested cells, which may be days or epochs of the same units."""
        levels = list(zip(*places, strict=False))[:-2]
        depth = next((i for i, level in enumerate(levels) if len(set(level)) > 1), None)
        if depth is None:
            return
        first = ".".join([self.name, *(str(i + 1) for i in places[0][: depth + 1])])
        advice = f"pick one by adding its number to variable, as in variable={first}."
        if one_after_another(spikes.times, np.array(levels[depth])[spikes.columns]):
            raise ReadError(
                f"The cells of {self.name!r} hold several epochs in turn, so {advice}", "variable"
            )
        warn(
            f"All the nested cells of {self.name!r} were read as neurons recorded together. If "
            f"the outer cells are days or epochs, {advice}",
            "variable",
        )

    def _grid(self, field: str, pieces: Pieces, ticks: float | None) -> Spikes | None:
        """Cells that form neurons × trials (× conditions) in any order; None if they do not."""
        if {len(place) for place in pieces} not in ({2}, {3}):
            return None
        places = np.array(list(pieces))
        shape = places.max(axis=0) + 1
        spikes = Spikes.from_trains(
            [dense(leaf) for leaf in pieces.values()], ticks_per_second=ticks
        )
        if len(places) != shape.prod() or shape.min() < 2 or not spikes.times.size:
            return None
        place = places[spikes.columns]
        axis = self.options.neuron_axis
        if axis is None:
            axis = cell_grids.grid_axis(self.name, field, spikes, places, self._is_brief(spikes))
        if axis is None:
            return None
        axis %= len(shape)
        others = np.delete(shape, axis)
        spikes.columns, spikes.n_neurons = place[:, axis], int(shape[axis])
        spikes.trials = np.ravel_multi_index(tuple(np.delete(place, axis, 1).T), tuple(others))
        spikes.n_trials = int(others.prod())
        outer_places: list[tuple[int, ...]] = [(i,) for i in range(shape[0])]
        if axis:
            spikes.labels = labels_among(self._scalars(outer_places), spikes.n_trials)
        else:
            spikes.unit_ids = self._unit_ids(outer_places)
        spikes.notes.append(f"neurons on axis {axis} of the cells")
        return spikes

    def _with_ids(self, columns: dict[str, np.ndarray], roles: Roles, lengths: list[int]) -> Spikes:
        """Each cell lists the spikes of several units: it is a trial or an electrode."""
        cell = np.repeat(np.arange(len(lengths)) + 1, lengths)
        pooled = spikes_from_rows(columns, roles)
        is_trial = mentions(self.name, "trial") or (
            not mentions(self.name, "electrode")
            and (self._is_brief(pooled) or one_after_another(pooled.times, cell))
        )
        roles = roles._replace(trial="#") if is_trial else roles._replace(electrode="#")
        return spikes_from_rows(columns | {"#": cell}, roles)

    def _is_brief(self, spikes: Spikes) -> bool:
        ticks = self.options.ticks_per_second or spikes.ticks_per_second or 1.0
        return span_of(spikes) <= spike_tables.LONGEST_TRIAL * ticks

    def _scalars(self, places: list[tuple[int, ...]]) -> dict[str, np.ndarray]:
        """The fields that hold one name or number at each of these places."""
        found = {f: one_each([pieces.get(p) for p in places]) for f, pieces in self.fields.items()}
        return {f.rpartition(".")[2]: values for f, values in found.items() if values is not None}

    def _unit_ids(self, places: list[tuple[int, ...]]) -> tuple[UnitId, ...] | None:
        if ids := names_among(self._scalars(places), len(places)):
            return ids
        if self.keys is None and all(len(place) == 1 for place in places):
            return None
        names = [
            ".".join(
                [self.keys[first] if self.keys else str(first + 1), *(str(i + 1) for i in rest)]
            )
            for first, *rest in places
        ]
        return distinct_ids([int(name) if name.isdecimal() else name for name in names])


def cell_candidates(
    name: str, node: np.ndarray, options: Options, keys: list[str] | None = None
) -> Iterator[Candidate]:
    """A candidate for each field of the cells that holds arrays."""
    fields: dict[str, Pieces] = {}
    for field, place, leaf in leaves(node):
        fields.setdefault(field, {})[place] = leaf
    collection = _Cells(name, fields, keys, options)
    yield from filter(None, map(collection.candidate, fields))


def _filled(pieces: Pieces) -> Pieces:
    return {place: leaf for place, leaf in pieces.items() if 0 not in leaf.shape}


def _are_labels(values: np.ndarray) -> bool:
    """Whether the values are missing or mostly repeat, as each spike's unit or trial does."""
    values = values[~np.isnan(values) & (values != 0)]  # without any padding
    return len(values) < 2 or bool(np.mean(values[1:] == values[:-1]) > 0.7)


def _is_regular(values: np.ndarray) -> bool:
    """Whether the values are evenly spaced, as a time axis is and spikes are not."""
    steps = np.diff(values.ravel().astype(np.float64))
    return len(steps) < 2 or bool(np.ptp(steps) <= 1e-3 * abs(steps[0]))


def _begins_with_times(table: np.ndarray) -> bool:
    first = table[:, 0]
    return table.shape[1] <= 16 and rises(first) and (len(first) < 5 or not _is_regular(first))
