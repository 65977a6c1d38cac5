"""Finding the covariates that options name, and whether each goes by bin, by trial or by time."""

import glob
import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rp_torch.checks import warn
from rp_torch.data.errors import ReadError, naming
from rp_torch.data.io.names import role_of, ticks_in, words
from rp_torch.data.io.registry import open_source
from rp_torch.data.io.tree import Ragged, Series, Table, Tree, extent, is_vector, steps
from rp_torch.data.io.variables import Variable, Variables, as_array, as_labels, bounds_of
from rp_torch.data.options import Options
from rp_torch.data.raster import Raster
from rp_torch.data.recording import Recording, Spikes


@dataclass
class Covariate:
    """Values as they are stored, and whatever may place them."""

    values: Tree  # an array; as the user gave it if `is_given`
    times: np.ndarray | None = None
    ticks: float | None = None  # of the times in a second, where the source says
    bounds: np.ndarray | None = None  # [rows, 2], if its table is one of intervals
    table: str | None = None
    is_given: bool = False

    @property
    def has_own_clock(self) -> bool:
        return self.bounds is not None or (self.times is not None and self.ticks is not None)


def find_covariates(
    options: Options, variables: Variables, recording: Recording, folder: Path | None
) -> dict[str, Covariate]:
    """Each by the user's name for it, or the last part of its name in the file."""
    found: dict[str, Covariate] = {}
    for name, wanted in options.named_covariates:
        if not isinstance(wanted, str | Path):
            found[str(name)] = Covariate(wanted, is_given=True)
            continue
        named = dict(_look_up(str(wanted), variables, options, folder, whole=name is not None))
        for own, covariate in named.items():
            is_spikes = isinstance(recording, Spikes) and covariate.times is not None
            if is_spikes and np.array_equal(covariate.times, getattr(recording, "times", None)):
                raise ReadError(
                    f"{wanted!r} has a value for each spike, and none between them. Give "
                    "covariates a file with a column of times and one of values.",
                    "covariates",
                )
            found[name or (str(wanted) if own in found else own)] = covariate
    return found


def _look_up(
    name: str, variables: Variables, options: Options, folder: Path | None, *, whole: bool
) -> Iterator[tuple[str, Covariate]]:
    """A variable of the source or, as `file` or `file:variable`, of a file beside it."""
    path, inner = _file(name, folder)
    if path is None and (variable := variables.find(name)) is not None:
        parts = [step for step in steps(name) if step != "data"] or ["data"]
        yield name if name in variable.siblings else parts[-1], _covariate(variable)
        return
    path = (
        path or next(iter(sorted(folder.glob(f"{glob.escape(name)}.[ct]sv"))), None)
        if folder
        else path
    )
    if path is None:
        raise variables.missing("covariates", name, ", a file such as 'position.csv:speed'")
    plain = Options(
        decimal=options.decimal, encoding=options.encoding, max_gigabytes=options.max_gigabytes
    )
    with ExitStack() as open_files, naming(path):
        tree = open_source(path, plain, open_files).tree
        tree = next(iter(tree.values())) if path.suffix == ".xlsx" and len(tree) == 1 else tree
        if inner:
            other = Variables([lambda: tree])
            if (variable := other.find(inner)) is None:
                raise other.missing("covariates", inner)
            named = {steps(inner)[-1]: _covariate(variable)}
        elif isinstance(tree, Table) and tree.header and not whole:
            columns = tree.columns
            named = {
                key: _covariate(Variable(key, values, columns))
                for key, values in columns.items()
                if key in tree.header
                and role_of(key) not in ("time", "trial")
                and key not in ("start_time", "stop_time")
            }
        else:
            value = (
                (tree.columns if tree.header else tree.values) if isinstance(tree, Table) else tree
            )
            named = {path.stem: _covariate(Variable(path.stem, value, {}))}
    if not named:
        raise ReadError(f"{path.name} has no columns but times. Check covariates.", "covariates")
    if len(named) == 1 and name == path.stem:
        named = dict.fromkeys([name], *named.values())
    for own, covariate in named.items():  # another file does not share the spikes' samples
        yield own, replace(covariate, ticks=covariate.ticks or 1.0, table=None)


def _file(name: str, folder: Path | None) -> tuple[Path | None, str]:
    for file, inner in ((name, ""), name.rpartition(":")[::2]):
        for place in filter(None, (folder, Path())):
            path = place / Path(file).expanduser()
            if path.suffix and path.is_file():
                return path, inner
    return None, ""


def _covariate(variable: Variable) -> Covariate:
    name, value, siblings = variable.name, variable.value, variable.siblings
    if isinstance(value, dict):  # a struct of times and coordinates, or a group with one series
        siblings = value
        parts = [v for key, v in value.items() if role_of(key) != "time" and v is not None]
        parts = [v for v in parts if isinstance(v, Series) or getattr(v, "size", 0) > 1]
        if len(parts) == 1:
            value = parts[0]
        elif all(map(is_vector, parts)) and len({part.size for part in parts}) == 1:
            value = np.column_stack([as_array(part).ravel() for part in parts])
        else:
            raise ReadError(f"{name!r} holds {list(value)}. Name one in covariates.", "covariates")
    if isinstance(value, Series):
        times, values = value.read()
        return Covariate(values, times, 1.0)
    bounds = bounds_of(siblings)
    if isinstance(value, Ragged) and bounds is None:  # a cell of bins for each trial
        rows = [row.ravel() if is_vector(row) else row for row in value.rows]
        is_wide = rows[0].ndim == 2 and rows[0].shape[0] < rows[0].shape[1]
        return Covariate(np.concatenate([row.T if is_wide else row for row in rows]))
    values = np.array(as_labels(value))
    values = values.reshape(extent(values) or (1,))
    if bounds is not None and len(bounds) == len(values):
        return Covariate(values, bounds=bounds, table=variable.parent)
    if (key := _clock_of(name, values, siblings)) is not None:
        times = np.array(as_array(siblings[key])).ravel()
        return Covariate(_time_first(values, len(times)), times, ticks_in(key))
    if values.ndim == 2 and values.dtype.kind in "iuf":
        rows = values.T if len(values) < values.shape[1] else values
        first = rows[:, 0]
        if (first[1:] >= first[:-1]).all() and len(np.unique(first[:100])) > min(
            len(first), 100
        ) / 10 + 1:
            rest = rows[:, 1:]
            return Covariate(rest[:, 0] if rest.shape[1] == 1 else rest, first)
    return Covariate(values)


def _clock_of(name: str, values: np.ndarray, siblings: dict[str, Tree]) -> str | None:
    """The vector of times beside a variable: `speed_t` for `speed`, or the only one that fits."""
    own = set(words(steps(name)[-1]))
    clocks = [
        key
        for key, node in siblings.items()
        if is_vector(node)
        and node.size in values.shape
        and set(words(key)) != own
        and (role_of(key) == "time" or {"t", "ts", "time", "timestamp"} & set(words(key)))
        and (np.diff(np.ravel(as_array(node)).astype(float)) >= 0).mean() > 0.9
    ]
    clocks = [key for key in clocks if own & set(words(key))] or clocks
    if len(clocks) > 1 and not all(
        np.array_equal(siblings[k], siblings[clocks[0]]) for k in clocks
    ):
        raise ReadError(
            f"Any of {clocks} may be the times of {name!r}. Give covariates as a dict of "
            "(times, values).",
            "covariates",
        )
    return clocks[0] if clocks else None


def _time_first(values: np.ndarray, count: int) -> np.ndarray:
    return np.moveaxis(values, values.shape.index(count), 0)


def take_rows(covariates: dict[str, Covariate], stored: Raster) -> dict[str, np.ndarray]:
    """Remove and return those that have a row for each bin of a matrix as it is stored."""
    rows = {}
    n_trials = 0 if stored.trials is None else len(np.unique(stored.trials))
    by_trial = (n_trials, len(stored) / max(1, n_trials))
    for name, covariate in list(covariates.items()):
        values = covariate.values
        if covariate.is_given:
            is_rows = not isinstance(values, tuple) and not hasattr(values, "time_support")
            if is_rows and np.shape(values)[:1] == (len(stored),):
                rows[name] = np.asarray(values)
        elif covariate.has_own_clock and stored.times is not None:
            continue
        elif len(stored) in values.shape:
            if not _is_another_clock(covariate.times, stored):
                rows[name] = _time_first(values, len(stored))
        elif by_trial in (values.shape[:2], values.shape[1::-1]):
            values = values if values.shape[:2] == by_trial else values.swapaxes(0, 1)
            rows[name] = values.reshape(len(stored), *values.shape[2:])
        elif n_trials > 1 and len(values) == by_trial[1] != n_trials:  # the same in every trial
            rows[name] = np.concatenate([values] * n_trials)
        if name in rows:
            del covariates[name]
    return rows


def _is_another_clock(times: np.ndarray | None, stored: Raster) -> bool:
    """Whether times that are as many as the bins are shifted against a clock that the bins have."""
    if times is None or stored.times is None or stored.bin_size is None or not stored.times[0]:
        return False
    return bool(stored.bin_size < abs(times[0] - stored.times[0]) < np.ptp(stored.times))


def attach(
    raster: Raster, covariates: dict[str, Covariate], ticks: float, n_trials: int, table: str | None
) -> Raster:
    """The raster with covariates by time or by trial.

    Args:
        ticks: of the spikes' clock in a second.
        n_trials: how many trials were given, with any that were left out.
        table: where they came from.
    """
    named: dict[str, object] = {}
    for name, covariate in covariates.items():
        values = covariate.values
        is_per_trial = raster.trials is not None and covariate.times is None
        if covariate.is_given:
            is_per_trial &= not isinstance(values, tuple) and not hasattr(values, "time_support")
        if (
            is_per_trial
            and np.shape(values)[:1] == (n_trials,)
            and (
                covariate.bounds is None
                or covariate.table == table
                or (table is None and not raster.one_clock)
            )
        ):
            is_counted = raster.trials is not None and raster.trials.max() < n_trials
            trial = (
                raster.trials
                if is_counted
                else np.unique(np.asarray(raster.trials), return_inverse=True)[1]
            )
            named[name] = np.asarray(values)[trial]
        elif covariate.bounds is not None:
            named[name] = _during(values, covariate.bounds / ticks, raster)
        elif covariate.times is not None:
            named[name] = (_seconds(name, covariate, raster, ticks), values)
        elif not covariate.is_given and len(raster) in values.shape:
            named[name] = _time_first(values, len(raster))
        else:
            named[name] = values
    return raster.with_covariates(**named)


def _during(values: np.ndarray, bounds: np.ndarray, raster: Raster) -> np.ndarray:
    """The value of the interval that holds each bin's centre, masked outside all of them."""
    if raster.times is None:
        raise ReadError(
            "The matrix has no times by which to find its trials. Give matrix_bin_size.",
            "matrix_bin_size",
        )
    centres = raster.times + (raster.bin_size or 0) / 2
    order = np.argsort(bounds[:, 0])
    before = np.searchsorted(bounds[order, 0], centres, "right") - 1
    result = np.ma.array(values[order[before]])
    result[(before < 0) | ~(centres < bounds[order[before], 1])] = np.ma.masked
    return result


def _seconds(name: str, covariate: Covariate, raster: Raster, ticks: float) -> np.ndarray:
    """Where nothing says, the times are seconds or on the spikes' clock, whichever fits better."""
    times = np.asarray(covariate.times, np.float64)
    if raster.times is None or not np.isfinite(times).any():
        return times
    extent = float(np.nanmax(np.abs(times))) or 1.0
    ours = float(np.abs(raster.times).max()) or 1.0
    scale = covariate.ticks or min((1.0, ticks), key=lambda k: abs(math.log(extent / k / ours)))
    interval = np.nanmedian(np.diff(times)) / scale if len(times) > 20 else 0
    if extent / scale > 300 * ours and interval >= 1:
        warn(
            f"Read as seconds, the times of {name!r} run to {extent / scale:,.0f} and the raster's "
            f"to {ours:,.0f}. If they are milliseconds, name them so, as in time_ms.",
            "covariates",
        )
    return times / scale
