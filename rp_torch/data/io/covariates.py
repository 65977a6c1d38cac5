"""Finding the covariates that options name, in the source or in a file beside it."""

import math
import re
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from numbers import Real
from pathlib import Path

import numpy as np

from rp_torch.checks import check_positive, warn
from rp_torch.data.alignment import Covariate, time_first
from rp_torch.data.covariate_plausibility import CLOCK_OPTIONS
from rp_torch.data.covariates import for_each
from rp_torch.data.errors import ReadError, naming
from rp_torch.data.io.formats.encodings import decode
from rp_torch.data.io.layouts.deeplabcut import read_poses
from rp_torch.data.io.names import role_of, ticks_in, words
from rp_torch.data.io.registry import open_source
from rp_torch.data.io.tree import Ragged, Series, Table, Tree, extent, is_vector, steps
from rp_torch.data.io.variables import Variable, Variables, as_array, as_labels, bounds_of
from rp_torch.data.options import TICKS_PER_SECOND, Options
from rp_torch.data.recording import Recording, Spikes

_TIME_WORDS = {"t", "ts", "time", "timestamp"}
_TICKS = TICKS_PER_SECOND | {"min": 1 / 60}
_OPTIONS = ("missing", "interpolation", "min_likelihood", *CLOCK_OPTIONS)
_LIKELY = 0.6  # the likelihood below which DeepLabCut leaves a point out of its own plots


def find_covariates(
    options: Options, variables: Variables, recording: Recording, folder: Path | None
) -> dict[str, Covariate]:
    """The covariates, each under the user's name for it or the last part of its stored name."""
    found: dict[str, Covariate] = {}
    spike_times = recording.times if isinstance(recording, Spikes) else np.empty(0)
    for name, given in options.named_covariates:
        if not isinstance(given, str | Path):
            found[str(name)] = Covariate(given)
            continue
        wanted = str(given)
        path, inner = _file(wanted, folder)
        if path is None and (variable := variables.find(wanted)) is not None:
            named = {_short_name(wanted, variable): _covariate(variable)}
        else:
            path, inner = (path, inner) if path else _table_with(wanted, folder, variables)
            named = _from_file(path, inner, options, as_one=name is not None or wanted == path.stem)
        for own, covariate in named.items():
            if covariate.times is not None and np.array_equal(covariate.times, spike_times):
                raise ReadError(
                    f"{wanted!r} has a value for each spike, and none between them. Give "
                    "covariates a file with a column of times and one of values.",
                    "covariates",
                )
            found[name or (wanted if own in found else own)] = covariate
    _share_options(found, options)
    for name, covariate in found.items():
        _set_clock(name, covariate)
        _cut_unlikely(name, covariate)
    return found


def _share_options(found: dict[str, Covariate], options: Options) -> None:
    """Give each covariate its options. One value for all goes to those that it can apply to."""
    timed = [name for name, c in found.items() if c.times is not None]
    counted = [name for name in timed if found[name].counts_frames]
    untimed = [k for k, c in found.items() if c.shape and c.times is None and c.bounds is None]
    framed = (counted or untimed or timed) if options.frame_rate is not None else []
    suited = {
        "frame_rate": framed,
        "covariate_time_unit": [name for name in timed if name not in framed] or timed,
        "covariate_offset": timed + framed,
        "min_likelihood": [name for name, c in found.items() if c.likelihood is not None],
    }
    for option in _OPTIONS:
        setting, names = getattr(options, option), suited.get(option, list(found))
        if isinstance(setting, Mapping):
            names = timed + untimed if option == "frame_rate" else names
            names = timed if option == "covariate_time_unit" else names
        elif setting is not None and not names:
            raise ReadError(
                f"{option} applies to none of the covariates that are read from files, "
                f"{list(found)}. Name one in covariates, or leave it out.",
                option,
            )
        for name, value in for_each(option, setting, names).items():
            is_number = isinstance(value, Real) and math.isfinite(value)
            if option in ("covariate_offset", "min_likelihood") and not is_number:
                raise ReadError(f"Expected {option} to be a number, got {value!r}.", option)
            found[name].options[option] = value


def _set_clock(name: str, covariate: Covariate) -> None:
    if (unit := covariate.options.get("covariate_time_unit")) is not None:
        if unit not in list(_TICKS):
            raise ReadError(
                f"Expected covariate_time_unit among {list(_TICKS)}, got {unit!r}. For times in "
                "samples or frames, give frame_rate.",
                "covariate_time_unit",
            )
        covariate.ticks = _TICKS[unit]
    if (rate := covariate.options.get("frame_rate")) is not None:
        covariate.ticks = check_positive("frame_rate", rate)
        if covariate.times is None:
            covariate.values = time_first(covariate.values, max(covariate.shape))
            covariate.times = np.arange(len(covariate.values))
    elif covariate.likelihood is not None:
        raise ReadError(
            f"{name!r} is tracked by frame, and its file does not hold the video's frame rate. "
            "Give frame_rate, and covariate_offset if the video did not start at 0 s.",
            "frame_rate",
        )


def _cut_unlikely(name: str, covariate: Covariate) -> None:
    if covariate.likelihood is None:
        return
    if (least := covariate.options.get("min_likelihood")) is not None:
        covariate.values[covariate.likelihood < least] = np.nan
    elif count := np.count_nonzero(covariate.likelihood < _LIKELY):
        warn(
            f"{name!r} has a likelihood below {_LIKELY} in {count:,} of {len(covariate.values):,} "
            "frames. Give min_likelihood to leave such frames out, or 0 to keep them.",
            "min_likelihood",
        )


def _short_name(wanted: str, variable: Variable) -> str:
    parts = [step for step in steps(wanted) if step != "data"] or ["data"]
    return wanted if wanted == variable.name and re.search(r"[(\[]", wanted) else parts[-1]


def _file(name: str, folder: Path | None) -> tuple[Path | None, str]:
    """The parts of `file` or `file:variable`, if there is such a file."""
    for file, inner in ((name, ""), name.rpartition(":")[::2]):
        for place in filter(None, (folder, Path())):
            path = place / Path(file).expanduser()
            if path.suffix and path.is_file():
                return path, inner
    return None, ""


def _table_with(name: str, folder: Path | None, variables: Variables) -> tuple[Path, str]:
    """The one CSV file beside the recording that has this name, or a column of this name."""
    paths = sorted(folder.glob("[!.]*.[ct]sv")) if folder else []
    if named := [path for path in paths if path.stem == name]:
        return named[0], ""
    holders = []
    for path in paths:
        with path.open("rb") as file:
            if name in re.split(r'\s*[\n,;|\t"]\s*', decode(file.read(4096))):
                holders.append(path)
    choices = " or ".join(repr(f"{path.name}:{name}") for path in holders[:4])
    if len(holders) != 1:
        raise variables.missing("covariates", name, f", a file as in {choices or 'track.csv:x'}")
    warn(
        f"{name!r} is not in the recording, and was taken from a file beside it. Give {choices} "
        "in covariates to confirm that.",
        "covariates",
    )
    return holders[0], name


def _from_file(path: Path, inner: str, options: Options, *, as_one: bool) -> dict[str, Covariate]:
    """One variable of another file, each column of its table, or all of it `as_one`."""
    plain = Options(decimal=options.decimal, encoding=options.encoding)
    with ExitStack() as open_files, naming(path):
        source = open_source(path, plain, open_files)
        if (poses := read_poses(source, inner, as_one=as_one)) is not None:
            return poses
        tree = source.tree
        tree = next(iter(tree.values())) if path.suffix == ".xlsx" and len(tree) == 1 else tree
        if isinstance(tree, Table) and tree.header:
            tree = {name: values for name, values in tree.columns.items() if name in tree.header}
        elif isinstance(tree, Table) and not inner:
            tree = tree.values
        variables = Variables([lambda: tree])
        if inner and (variable := variables.find(inner)) is not None:
            named = {_short_name(inner, variable): _covariate(variable)}
        elif inner:
            raise variables.missing("covariates", inner)
        elif as_one or not isinstance(tree, dict):
            named = {path.stem: _covariate(Variable(path.stem, tree, {}))}
        else:
            named = {key: _covariate(Variable(key, tree[key], tree)) for key in _measured(tree)}
        if not named:
            raise ReadError("It has no columns but times. Check covariates.", "covariates")
    # The spikes' sample rate does not apply to another file, whose times default to seconds.
    return {key: replace(c, ticks=c.ticks or 1.0, table=None) for key, c in named.items()}


def _measured(struct: dict[str, Tree]) -> list[str]:
    """The fields that are neither a clock nor a single setting."""
    return [
        key
        for key, value in struct.items()
        if not _is_clock(key)
        and role_of(key) != "trial"
        and (isinstance(value, Series) or getattr(value, "size", 0) > 1)
    ]


def _is_clock(name: str) -> bool:
    return role_of(name) == "time" or bool(_TIME_WORDS & set(words(name)))


def _covariate(variable: Variable) -> Covariate:
    name, value, siblings = variable.name, variable.value, variable.siblings
    if isinstance(value, dict):  # a struct of times and coordinates, or a group with one series
        siblings, parts = value, [value[key] for key in _measured(value)]
        if len(parts) == 1:
            value = parts[0]
        elif all(map(is_vector, parts)) and len({part.size for part in parts}) == 1:
            value = np.column_stack([as_array(part).ravel() for part in parts])
        else:
            raise ReadError(f"{name!r} holds {list(value)}. Name one in covariates.", "covariates")
    if isinstance(value, Series):
        times, values = value.read()
        return Covariate(values, times, 1.0, interpolation=value.interpolation)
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
        in_minutes = words(key)[-1] in ("min", "mins", "minute", "minutes")
        return Covariate(
            _without_times(time_first(values, len(times)), times),
            times,
            _TICKS["min"] if in_minutes else ticks_in(key),
            counts_frames=not _TIME_WORDS & set(words(key)) and ticks_in(key) is None,
        )
    table = values.T if values.ndim == 2 and len(values) < values.shape[1] else values
    if table.ndim == 2 and table.dtype.kind in "iuf" and _is_like_time(table[:, 0]):
        return Covariate(_without_times(table, table[:, 0]), table[:, 0], whole=values)
    return Covariate(values)


def _is_like_time(values: np.ndarray) -> bool:
    """Whether the values never fall and often rise, as time stamps do even if they repeat."""
    changes = np.diff(values[np.isfinite(values)].astype(np.float64))
    return bool((changes >= 0).all() and np.count_nonzero(changes) > 0.1 * (len(values) - 1))


def _mostly_rises(times: np.ndarray) -> bool:
    changes = np.diff(times[np.isfinite(times)])
    return bool(np.count_nonzero(changes >= 0) > 0.9 * len(changes))


def _without_times(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    if values.ndim != 2 or not np.array_equal(values[:, 0], times, values.dtype.kind == "f"):
        return values
    return values[:, 1] if values.shape[1] == 2 else values[:, 1:]


def _clock_of(name: str, values: np.ndarray, siblings: dict[str, Tree]) -> str | None:
    """The vector of times beside a variable: `speed_t` for `speed`, or the only one that fits."""
    own = set(words(steps(name)[-1]))
    clocks = {
        key: np.ravel(as_array(node)).astype(np.float64)
        for key, node in siblings.items()
        if _is_clock(key)
        and set(words(key)) != own
        and is_vector(node)
        and node.size in values.shape
    }
    keys = [key for key, times in clocks.items() if _mostly_rises(times)]
    keys = [key for key in keys if own & set(words(key))] or keys
    keys = [key for key in keys if _TIME_WORDS & set(words(key))] or keys  # before frame numbers
    if not all(np.array_equal(clocks[key], clocks[keys[0]], equal_nan=True) for key in keys):
        raise ReadError(
            f"Any of {keys} may be the times of {name!r}. Give covariates as a dict of "
            "(times, values).",
            "covariates",
        )
    return keys[0] if keys else None
