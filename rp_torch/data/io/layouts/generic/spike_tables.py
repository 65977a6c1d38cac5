"""Spikes listed one a row: parallel columns of unit and time, and perhaps trial and label."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rp_torch.checks import warn
from rp_torch.data.errors import ReadError
from rp_torch.data.io.names import is_grouping, mentions, role_of, suggests_other, ticks_in, words
from rp_torch.data.options import ColumnNames
from rp_torch.data.quality import names_quality, quality_among
from rp_torch.data.recording import Spikes, is_whole, one_after_another
from rp_torch.data.units import abridge, plain_id

LARGEST_COUNT = 50  # two columns of whole numbers up to this are two neurons' counts
LONGEST_TRIAL = 60.0  # seconds; what spans more is taken for a whole recording
MOST_UNITS_ON_ELECTRODE = 30
_ID_WORDS = {"id", "label", "unit", "cluster"}
Columns = Mapping[str, np.ndarray]


class Roles(NamedTuple):
    """The names of the columns that matter."""

    unit: str  # empty if all rows are one neuron's
    time: str
    trial: str | None = None
    label: str | None = None
    electrode: str | None = None
    session: str | None = None
    is_stated: bool = False


def with_one_unit(columns: Columns, label: str | None) -> dict[str, np.ndarray]:
    """The columns, with one for the unit if they hold only trials, times and conditions."""
    roles = {
        name: "label" if name == label else role_of(name)
        for name, values in columns.items()
        if role_of(name) or values.dtype.kind != "U" or (values != values[:1]).any()
    }  # one text in every row, such as the animal's name, tells nothing apart
    if not {"time", "trial"} <= set(roles.values()) <= {"time", "trial", "label"}:
        return dict(columns)
    trial = next(name for name in roles if roles[name] == "trial")
    added = {"unit": np.zeros(len(columns[trial]), int)}
    if len(conditions := [name for name in roles if roles[name] == "label"]) > 1:
        codes = [np.unique(columns[k], return_inverse=True)[1] for k in (*conditions, trial)]
        added[trial] = np.unique(np.column_stack(codes), axis=0, return_inverse=True)[1].ravel()
    return {**columns, **added}


def find_roles(
    columns: Columns, stated: ColumnNames | None = None, label: str | None = None
) -> Roles | None:
    """Which column is which, as stated, by name or by content; None if it is ambiguous."""
    label = label if label in columns else None
    if stated is not None:
        return stated_roles(columns, stated)._replace(label=label)
    named: dict[str | None, list[str]] = {"label": [label]} if label else {}
    for name in columns:
        if name != label or role_of(name):
            named.setdefault(role_of(name), []).append(name)
    extra: dict[str, str] = {r: named[r][0] for r in ("trial", "label", "electrode") if r in named}
    units = [name for name in named.get("unit", []) if _holds_ids(columns[name])]
    units = units or [name for name in columns if name.lower() == "id" and _recurs(columns[name])]
    if not units and "electrode" in extra:
        units = [extra.pop("electrode")]
    times = [name for name in named.get("time", []) if columns[name].dtype.kind in "iuf"]
    times.sort(key=lambda name: is_whole(columns[name]))  # seconds before samples

    for role, stand_in in (("well", "electrode"), ("area", "electrode"), ("session", "session")):
        if found := [name for name in columns if is_grouping(name, role)]:
            extra.setdefault(stand_in, found[0])

    rest = [name for name in named.get(None, []) if name not in (*units, *extra.values())]
    if not times:
        times = [name for name in rest if _may_be_times(name, columns[name])]
        if len(times) > 1:  # a sample number beside a cluster number, or a time beside a voltage
            times = [name for name in times if mentions(name, "time")] or _likeliest(columns, times)
        if len(times) != 1:
            return None
    if not units:
        others = [name for name in rest if name != times[0]]
        units = [name for name in others if _holds_ids(columns[name])]
        if not units and not others and "label" in extra:
            units = [extra.pop("label")]
        if len(units) > 1:  # spike_ids beside spike_depths
            units = [name for name in units if _ID_WORDS & set(words(name))] or units
        if len(units) == 2 == len(others) and _are_electrode_and_unit(columns, units, times[0]):
            extra["electrode"] = units.pop(0)
        if len(units) != 1 or (len(others) > 1 and _is_binary(columns[units[0]])):
            return None
    return Roles(units[0], times[0], is_stated=False, **extra)


def spikes_from_rows(columns: Columns, roles: Roles) -> Spikes:
    for name in filter(None, (roles.unit, roles.time, roles.trial)):
        values = columns[name]
        if name == roles.time and values.dtype.kind not in "iuf":
            raise ReadError(f"The column {name!r} holds text, not times. Check columns.", "columns")
        missing = values == "" if values.dtype.kind == "U" else ~np.isfinite(values)
        if missing.any():
            raise ReadError(
                f"Spike {missing.argmax() + 1:,} has an empty, NaN or infinite value in the column "
                f"{name!r}. Fill it in or remove that row."
            )
    times = columns[roles.time]
    units = columns[roles.unit] if roles.unit else np.zeros(len(times), int)
    spikes = Spikes.from_ids(times, units, ticks_per_second=ticks_in(roles.time))
    if roles.trial is None:
        _check_one_clock(spikes, columns, roles)
    _check_unit_column(spikes, roles)
    if roles.electrode is not None:
        _separate_electrodes(spikes, columns[roles.electrode])
        wells = np.unique(columns[roles.electrode]) if is_grouping(roles.electrode, "well") else ()
        if len(wells) > 1:
            warn(
                f"The column {roles.electrode!r} tells apart {len(wells)} wells, which are "
                "separate cultures. Pick the electrodes of one with units.",
                "units",
            )
    spikes.time_name = roles.time
    usual = {name: _by_unit(spikes, columns[name]) for name in columns if names_quality(name)}
    qualities = {k: v for k, v in usual.items() if v is not None and k != roles.unit}
    spikes.quality = quality_among(qualities, spikes.n_neurons)
    if roles.trial is not None:
        ids, first, spikes.trials = np.unique(
            columns[roles.trial], return_index=True, return_inverse=True
        )
        spikes.n_trials = len(ids)
        if roles.label is not None:
            labels, spikes.label_name = columns[roles.label], roles.label
            if (labels[first][spikes.trials] == labels).all():
                spikes.labels = labels[first]
            else:  # trials are counted anew under each label
                kinds, kind = np.unique(labels, return_inverse=True)
                pairs, spikes.trials = np.unique(
                    kind * len(ids) + spikes.trials, return_inverse=True
                )
                spikes.labels, spikes.n_trials = kinds[pairs // len(ids)], len(pairs)
    held = f"units in {_describe(roles.unit)}" if roles.unit else "one unit"
    spikes.notes.append(f"{held} and times in {_describe(roles.time)}")
    return spikes


def _check_unit_column(spikes: Spikes, roles: Roles) -> None:
    """Warn if the units come from a column whose name leaves open that it holds conditions."""
    says_units = mentions(roles.unit, "unit") or mentions(roles.unit, "electrode")
    if says_units or roles.is_stated or _ID_WORDS & set(words(roles.unit)) or spikes.n_neurons < 2:
        return
    if roles.trial is not None or role_of(roles.unit) == "label":
        given = [name for name in (roles.unit, roles.time, roles.trial) if name]
        labels = f", with labels={roles.unit!r} if it holds the conditions" if roles.trial else ""
        warn(
            f"The column {roles.unit!r} was read as {spikes.n_neurons} units. Give columns={given} "
            f"to confirm that. If all rows are one neuron's, give columns={[None, *given[1:]]}"
            f"{labels}.",
            "labels",
            "columns",
        )


def _check_one_clock(spikes: Spikes, columns: Columns, roles: Roles) -> None:
    """Refuse sessions that overlap in time. Only warn of blocks, which may be alternating types."""
    for name in columns:
        if name != roles.session and not is_grouping(name, "segment"):
            continue
        parts = np.unique(columns[name], return_inverse=True)[1]
        if parts.any() and not one_after_another(spikes.times, parts):
            message = (
                f"The column {name!r} tells apart recordings that overlap in time. If they are of "
                f"the same units, make them trials with columns="
                f"{[roles.unit or None, roles.time, name]}; otherwise save one of them."
            )
            if name == roles.session:
                raise ReadError(message, "columns")
            warn(message, "columns")


def _by_unit(spikes: Spikes, values: np.ndarray) -> np.ndarray | None:
    """Each unit's value `[neurons]`, if the column repeats it for over 95% of the spikes."""
    kinds, kind = np.unique(values, return_inverse=True)
    if len(kinds) > 20:
        return None
    counts = np.zeros((spikes.n_neurons, len(kinds)), int)
    np.add.at(counts, (spikes.columns, kind), 1)
    return kinds[counts.argmax(axis=1)] if counts.max(axis=1).sum() > 0.95 * len(values) else None


def _separate_electrodes(spikes: Spikes, electrodes: np.ndarray) -> None:
    """Sorters that number units anew on each electrode need both numbers to name a neuron."""
    names, electrode = np.unique(electrodes, return_inverse=True)
    pairs, columns = np.unique(electrode * spikes.n_neurons + spikes.columns, return_inverse=True)
    if len(pairs) > spikes.n_neurons and spikes.unit_ids is not None:
        spikes.unit_ids = [
            f"{plain_id(names[site])}.{spikes.unit_ids[unit]}"
            for site, unit in zip(*np.divmod(pairs, spikes.n_neurons), strict=True)
        ]
        spikes.columns, spikes.n_neurons = columns, len(pairs)
        spikes.notes.append("units named electrode.unit")


def stated_roles(columns: Columns, stated: ColumnNames) -> Roles:
    names = list(columns)
    keys = (
        stated.split(",") if isinstance(stated, str) else list(np.ravel(np.array(stated, object)))
    )
    by_key = {str(i): name for i, name in enumerate(names)} | {name: name for name in names}
    chosen = [by_key.get(str(key).strip(), "") for key in keys]
    is_one_unit = bool(keys) and str(keys[0]).strip().lower() in ("none", "null")
    if len(set(chosen)) != len(chosen) or len(chosen) not in (2, 3) or "" in chosen[is_one_unit:]:
        raise ReadError(
            f"Expected columns as [unit, time] or [unit, time, trial], by number from 0 or by name "
            f"from {abridge(names)}, got {keys}. The unit is None if all rows are one neuron's.",
            "columns",
        )
    return Roles(chosen[0], chosen[1], chosen[2] if chosen[2:] else None, is_stated=True)


def _likeliest(columns: Columns, names: list[str]) -> list[str]:
    """The columns most like times: those that rise, else have fractions, else vary the most."""
    rising = [name for name in names if np.mean(np.diff(columns[name].astype(float)) > 0) > 0.8]
    if len(rising) == 1 and np.ptp(np.diff(columns[rising[0]].astype(float))) > 0:
        return rising
    names = [name for name in names if not is_whole(columns[name])] or names
    if len(names) > 1 and all(is_whole(columns[name]) for name in names):
        variety = {name: len(np.unique(columns[name][:100_000])) for name in names}
        return [name for name in names if 2 * variety[name] > max(variety.values())]
    return [name for name in names if len(names) == 1 or _mostly_rises(columns[name])]


def _mostly_rises(values: np.ndarray) -> bool:
    return len(values) > 1 and bool(np.mean(values[1:] >= values[:-1]) > 0.8)


def _are_electrode_and_unit(columns: Columns, names: list[str], time: str) -> bool:
    """Whether both columns change often between successive spikes, as trials do not."""
    first, second = (columns[name] for name in names)
    pairs = len(set(zip(first[:100_000].tolist(), second[:100_000].tolist(), strict=True)))
    times = columns[time]
    return (
        bool((times[1:] >= times[:-1]).all() and np.ptp(times) > LONGEST_TRIAL)
        and all(np.mean(ids[1:] != ids[:-1]) > 0.2 for ids in (first, second))
        and len(np.unique(second)) <= MOST_UNITS_ON_ELECTRODE
        and 20 * pairs < len(first)
    )


def _recurs(values: np.ndarray) -> bool:
    return _holds_ids(values) and len(np.unique(values)) < len(values)


def _may_be_times(name: str, values: np.ndarray) -> bool:
    """Whether a column may hold times. One named like `spike_index` may, if its values rise."""
    is_named = "spike" in words(name) and _mostly_rises(values)
    if values.dtype.kind not in "iuf" or (suggests_other(name) and not is_named):
        return False
    return not is_whole(values) or bool((values > LARGEST_COUNT).any())


def _holds_ids(values: np.ndarray) -> bool:
    return values.dtype.kind == "U" or is_whole(values)


def _is_binary(values: np.ndarray) -> bool:
    return values.dtype.kind != "U" and bool(np.isin(values, (0, 1)).all())


def _describe(name: str) -> str:
    return f"column {name}" if "".join(words(name)).isdigit() else repr(name)
