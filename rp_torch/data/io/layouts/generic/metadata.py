"""What the variables beside a recording say about it: names, labels, times and the sample rate."""

import re

import numpy as np

from rp_torch.checks import warn
from rp_torch.data.axes import find_neuron_axis
from rp_torch.data.clock import span_of
from rp_torch.data.errors import ReadError
from rp_torch.data.io.names import mentions, role_of, ticks_in, words
from rp_torch.data.io.tree import Tree, as_column, dense, is_numeric
from rp_torch.data.options import Options
from rp_torch.data.quality import names_quality, quality_among
from rp_torch.data.recording import Binned, Recording, Spikes, is_whole
from rp_torch.data.units import UnitId, distinct_ids

_SAMPLE_RATE = re.compile(r"fs|sr|srate|samp(le|ling)?(rate|freq|frequency)(hz)?")
_FRAME_RATE = re.compile(r"fps|fr|(frame|imaging|scan)(rate|freq|frequency)(hz)?")
_TRIAL_COUNT = re.compile(r"(n|num|number)(of)?(trial|sweep|repeat|rep)s?")
_BIN_SIZE = re.compile(r"bin(size|width)(s|sec|ms)?")
_NAMES = re.compile(r"u?id|name|label|key")
MAX_MEAN_RATE = 60  # Hz; above it, whole-number times were not samples at the file's rate


def add_context(recording: Recording, neighbours: dict[str, Tree], options: Options) -> Recording:
    """Fill in what the recording does not know from the variables beside it."""
    vectors = {
        name: column
        for name, node in neighbours.items()
        if _is_informative(name) and (column := as_column(node)) is not None
    }
    if is_numeric(iscell := neighbours.get("iscell", "")) and iscell.shape[1:] == (2,):
        vectors["iscell"] = dense(iscell)[:, 0]
    if isinstance(recording, Spikes):
        recording.ticks_per_second = recording.ticks_per_second or _stated_ticks(neighbours)
        _describe_spikes(recording, vectors, options)
    elif not isinstance(recording.values, list):
        _describe_array(recording, vectors, options)
    elif recording.labels is None:
        recording.labels = labels_among(vectors, len(recording.values))
    return recording


def names_among(vectors: dict[str, np.ndarray], n_neurons: int) -> tuple[UnitId, ...] | None:
    """A vector that is called unit names or ids and has a different one for each neuron."""
    for name, values in vectors.items():
        is_named = role_of(name) == "unit" or _NAMES.fullmatch(_plain(name))
        fits = len(values) == n_neurons and (values.dtype.kind == "U" or is_whole(values))
        if is_named and fits and (ids := distinct_ids(values)):
            return ids
    return None


def labels_among(vectors: dict[str, np.ndarray], n_trials: int) -> np.ndarray | None:
    """A vector that is called a condition or the like and has one for each trial."""
    for name, values in vectors.items():
        is_complete = values.dtype.kind != "f" or np.isfinite(values).all()
        if len(values) == n_trials and role_of(name) == "label" and is_complete:
            return values.astype(int) if is_whole(values) else values
    return None


def describe_units(recording: Recording, vectors: dict[str, np.ndarray], n_neurons: int) -> None:
    """From vectors with a value for each neuron, take quality labels or a sign of trials."""
    quality, ids = quality_among(vectors, n_neurons), names_among(vectors, n_neurons)
    if quality and ids and set(ids) == set(recording.unit_ids or ()):
        label_of = dict(zip(ids, quality.labels, strict=True))
        quality = quality._replace(labels=[label_of[unit] for unit in recording.unit_ids or ()])
    recording.quality = recording.quality or quality
    if recording.trials is not None or recording.unit_ids is not None or quality:
        return
    for name, values in vectors.items():
        is_condition = role_of(name) == "label" and {"condition", "cond", "stimulus", "stim"} & set(
            words(name)
        )
        is_about_trials = is_condition or (
            mentions(name, "trial") and not _TRIAL_COUNT.fullmatch(_plain(name))
        )
        if (is_about_trials and len(values) == n_neurons) or (
            _TRIAL_COUNT.fullmatch(_plain(name)) and values.tolist() == [n_neurons]
        ):
            recording.trial_hint = f"they are as many as {name!r} says"


def time_axis(
    times: np.ndarray, ticks: float | None, *, centres: bool = False
) -> tuple[float | None, np.ndarray | None]:
    """The bin size and the bins' starts in seconds, if the times are regular and their unit known.

    With no unit given, steps below 1 are seconds; larger ones may be milliseconds or indices.
    """
    if times.dtype.kind not in "iuf" or len(times) < 2:
        return None, None
    times = times.astype(np.float64)
    steps = np.diff(times)
    usual = np.median(steps)
    regular = np.abs(steps - usual) <= 0.1 * usual
    if not usual > 0 or regular.mean() < 0.6 or (ticks is None and usual >= 1):
        return None, None
    bin_size = float(f"{steps[regular].mean() / (ticks or 1):.6g}")
    return bin_size, times / (ticks or 1) - (bin_size / 2 if centres else 0)


def _stated_ticks(neighbours: dict[str, Tree]) -> float | None:
    """Ticks per second by a variable such as `time_unit = "ms"`."""
    stated = (v for name, v in neighbours.items() if words(name) == ["time", "unit"])
    return next((ticks_in(f"in {unit}") for unit in stated if isinstance(unit, str)), None)


def _describe_spikes(spikes: Spikes, vectors: dict[str, np.ndarray], options: Options) -> None:
    if spikes.unit_ids is None:
        spikes.unit_ids = names_among(vectors, spikes.n_neurons)
    if spikes.trials is not None and spikes.labels is None:
        spikes.labels = labels_among(vectors, spikes.n_trials)
    describe_units(spikes, vectors, spikes.n_neurons)
    if options.ticks_per_second or spikes.ticks_per_second or not spikes.times.size:
        return
    name, rate = _number(vectors, _SAMPLE_RATE)
    if rate and is_whole(spikes.times):
        seconds = span_of(spikes) / rate
        if len(spikes.times) < MAX_MEAN_RATE * seconds * spikes.n_neurons * max(1, spikes.n_trials):
            spikes.ticks_per_second, spikes.nearby_rate = rate, (name, rate)
            spikes.notes.append(f"sampled at {rate:g} Hz by {name!r}")
            other, second = _number({k: v for k, v in vectors.items() if k != name}, _SAMPLE_RATE)
            if second not in (None, rate):
                warn(
                    f"The times were read at {name} = {rate:g} Hz, but {other} = {second:g}. Give "
                    "sample_rate to say which is theirs.",
                    "sample_rate",
                )
        return
    name, rate = (name, rate) if rate and rate <= 1000 else _number(vectors, _FRAME_RATE)
    if rate and not np.allclose(frames := spikes.times[:1000] * rate, np.round(frames), 0, 0.02):
        # The times may be fractional frames. Seconds would be whole multiples of 1 / rate.
        spikes.nearby_rate = name, rate


def _describe_array(binned: Binned, vectors: dict[str, np.ndarray], options: Options) -> None:
    shape = binned.values.shape
    distinct = [axis for axis, n in enumerate(shape) if shape.count(n) == 1]
    name, bin_size = _number(vectors, _BIN_SIZE)
    if bin_size and (ticks_in(name) or bin_size < 1):
        binned.bin_size = bin_size / (ticks_in(name) or 1)

    bin_axis = None
    for name, values in vectors.items():
        axes = [axis for axis in distinct if len(values) - shape[axis] in (0, 1)]  # 1: edges
        is_time = role_of(name) == "time" and values.dtype.kind in "iuf"
        if is_time and len(axes) == 1 and (values[1:] > values[:-1]).all():
            bin_axis = axes[0]
            ticks = options.ticks_per_second or ticks_in(name)
            centres = bool({"center", "centre"} & set(words(name)))
            width, binned.times = time_axis(values[: shape[bin_axis]], ticks, centres=centres)
            binned.bin_size = binned.bin_size or width
            break

    if binned.neuron_axis is None:
        # A bare "id" or "label" could as well number the trials.
        unit_vectors = {name: v for name, v in vectors.items() if role_of(name) == "unit"}
        named = [a for a in distinct if a != bin_axis and names_among(unit_vectors, shape[a])]
        if len(named) == 1:
            binned.neuron_axis = named[0]
        elif bin_axis is not None and len(shape) == 2:
            binned.neuron_axis = 1 - bin_axis
    is_settled = binned.is_oriented or options.neuron_axis is None
    axis = binned.neuron_axis if is_settled else options.neuron_axis
    if axis is None and len(shape) == 3:
        axis = find_neuron_axis(binned.values, options.trial_axis)
        if axis == bin_axis:
            raise ReadError(
                f"Axis {axis} of the array of shape {shape} is time. Say which of the others "
                "holds the neurons with neuron_axis.",
                "neuron_axis",
            )
        binned.neuron_axis = axis
    if axis is None:
        axis = int(np.argmin(shape))
    axis %= len(shape)
    binned.unit_ids = binned.unit_ids or names_among(vectors, shape[axis])
    describe_units(binned, vectors, shape[axis])
    if len(shape) == 3:
        binned.trial_hint = None
        if bin_axis not in (None, axis):
            binned.trial_axis = 3 - axis - bin_axis
        stated = binned.trial_axis if options.trial_axis is None else options.trial_axis
        for trial_axis in {0, 1, 2} - {axis} if stated is None else {stated % 3}:
            labels = labels_among(vectors, shape[trial_axis])
            if labels is not None and (stated is not None or trial_axis == int(axis == 0)):
                binned.labels, binned.trial_axis = labels, trial_axis


def _number(vectors: dict[str, np.ndarray], pattern: re.Pattern[str]) -> tuple[str, float | None]:
    for name, values in vectors.items():
        is_number = values.size == 1 and values.dtype.kind in "iuf"
        if pattern.fullmatch(_plain(name)) and is_number and 0 < values[0] < np.inf:
            return name, float(values[0])
    return "", None


def _is_informative(name: str) -> bool:
    patterns = (_SAMPLE_RATE, _FRAME_RATE, _TRIAL_COUNT, _BIN_SIZE, _NAMES)
    return (
        role_of(name) is not None
        or mentions(name, "trial")
        or names_quality(name)
        or any(p.fullmatch(_plain(name)) for p in patterns)
    )


def _plain(name: str) -> str:
    return "".join(words(name))
