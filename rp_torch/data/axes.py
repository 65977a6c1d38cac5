"""Which axis of an array holds the neurons, and which the trials."""

import math

import numpy as np

from rp_torch.checks import warn
from rp_torch.data.errors import Alternative, ReadError
from rp_torch.data.recording import Matrix

EVIDENT_RATIO = 3  # one side must be this many times the other to be taken for time
DOMINANCE = 4  # rates must vary this many times more along an axis for it to be the neurons'
LEAST_VARIANCE = 0.05  # of rates relative to their mean; real populations have several times more
MANY_BINS = 100  # a first axis this long, and far longer than the trials' bins, may be time
SAMPLE = 20_000_000  # values looked at to compare rates


def neuron_axis_of(shapes: list[tuple[int, ...]], stated: int | None) -> int:
    """The neuron axis of one or more matrices: the constant axis, or the far shorter one."""
    sizes = np.array(shapes)
    constant = [axis for axis in (0, 1) if (sizes[:, axis] == sizes[0, axis]).all()]
    if stated is not None:
        stated = check_axis("neuron_axis", stated, 2)
    if not constant or (stated is not None and stated not in constant):
        raise ReadError(
            f"The matrices differ in their number of neurons: their shapes include "
            f"{list(dict.fromkeys(shapes))[:3]}. Check neuron_axis; if they are separate "
            "recordings, pick one by adding its number to variable, as in variable=name.1.",
            "neuron_axis",
            "variable",
        )
    if stated is not None:
        return stated
    if len(constant) == 1:
        return constant[0]
    rows, columns = shapes[0]
    if max(rows, columns) < EVIDENT_RATIO * min(rows, columns):
        raise ReadError(
            f"It is not evident which axis of a {rows} × {columns} matrix holds the neurons. Give "
            "neuron_axis=0 if each row is a neuron, or neuron_axis=1 if each column is.",
            "neuron_axis",
            alternatives=[
                Alternative({"neuron_axis": 0}, f"{rows:,} neurons in rows"),
                Alternative({"neuron_axis": 1}, f"{columns:,} neurons in columns"),
            ],
        )
    return int(columns < rows)


def axes_of_trials(
    values: Matrix, neuron_axis: int | None, trial_axis: int | None
) -> tuple[int, int]:
    """The neuron and trial axes of a 3-D array, which is trials × neurons × bins unless stated."""
    if trial_axis is not None:
        trial_axis = check_axis("trial_axis", trial_axis, 3)
    if neuron_axis is None:
        neuron_axis = find_neuron_axis(values, trial_axis)
    neuron_axis = check_axis("neuron_axis", neuron_axis, 3)
    if trial_axis is None:
        trial_axis = _likely_trial_axis(values, neuron_axis)
    if trial_axis == neuron_axis:
        raise ReadError(
            f"neuron_axis and trial_axis are both {trial_axis}. They must differ.",
            "neuron_axis",
            "trial_axis",
        )
    return neuron_axis, trial_axis


def find_neuron_axis(values: Matrix, trial_axis: int | None) -> int:
    """The neuron axis of a 3-D array, where nothing states it."""
    if trial_axis is not None:
        trial_axis = check_axis("trial_axis", trial_axis, 3)
    axis = _likely_neuron_axis(values)
    if axis is None or axis == trial_axis:
        raise ReadError(
            f"An array of shape {values.shape} does not look like trials × neurons × bins. Say "
            "which axis is which with neuron_axis and trial_axis (0, 1 or 2).",
            "neuron_axis",
            "trial_axis",
        )
    return axis


def _likely_trial_axis(values: Matrix, neuron_axis: int) -> int:
    """The first other axis unless it is evidently time, with a warning if it could well be."""
    shape = values.shape
    trial_axis, bin_axis = (axis for axis in range(3) if axis != neuron_axis)
    if neuron_axis == 0 and shape[trial_axis] >= EVIDENT_RATIO * shape[bin_axis]:
        trial_axis, bin_axis = bin_axis, trial_axis
    n_trials, n_bins = shape[trial_axis], shape[bin_axis]
    active = _activity(values)
    along_trials, along_bins = (_smoothness(active, neuron_axis, a) for a in (trial_axis, bin_axis))
    if along_trials > 2 * along_bins:
        is_doubtful = True
    elif neuron_axis == 1:  # the usual order, so it takes more evidence to doubt it
        is_doubtful = n_trials > n_bins and (
            not along_bins or n_trials >= max(MANY_BINS, EVIDENT_RATIO * n_bins)
        )
    else:
        is_doubtful = n_bins < EVIDENT_RATIO * n_trials
    if is_doubtful:
        warn(
            f"The array of shape {shape} was read as {n_trials:,} trials of {n_bins:,} bins. Give "
            f"trial_axis={trial_axis} to confirm that, or trial_axis={bin_axis} if it is the other "
            "way round.",
            "trial_axis",
        )
    return trial_axis


def _smoothness(active: np.ndarray, neuron_axis: int, axis: int) -> float:
    """The covariance of relative rates at neighbouring indices of an axis, or 0 if not significant.

    Successive bins of a response have similar rates, whereas successive trials are independent.
    """
    counts = np.moveaxis(active, (neuron_axis, axis), (0, 1)).sum(axis=2)
    counts = counts[counts.any(axis=1)]
    if counts.shape[1] < 4 or not len(counts):
        return 0.0
    means = counts.mean(axis=1, keepdims=True)
    products = (counts[:, 1:] - means) * (counts[:, :-1] - means)
    is_real = products.sum() > 4 * np.sqrt(np.sum(products**2))
    return float(products.mean() / np.mean(means**2)) if is_real else 0.0


def axis_by_rates(counts: np.ndarray) -> int | None:
    """The axis of an array of spike counts along which rates differ as only neurons' do, if any.

    Neighbouring neurons differ in rate more than any two trials or bins of a population do.
    """
    variance, roughness, noise = _rate_statistics(counts)
    axis = int(np.argmax(roughness - noise))
    rivals = np.delete(np.maximum(variance - noise, 0), axis).max()
    bar = max(DOMINANCE * rivals, DOMINANCE * noise[axis], LEAST_VARIANCE)
    return axis if counts.shape[axis] >= 4 and roughness[axis] > bar else None


def _activity(values: Matrix) -> np.ndarray:
    """Where the beginning of a large array is above 0."""
    return np.asarray(values[: max(4, SAMPLE // math.prod(values.shape[1:]))]) > 0


def _likely_neuron_axis(values: Matrix) -> int | None:
    """The middle axis, unless the rates or the shape indicate another; None if they conflict."""
    shape, active = values.shape, _activity(values)
    axis = axis_by_rates(active)
    rivals = [a for a in (0, 2) if a == 0 or shape[a] < EVIDENT_RATIO * shape[1]]
    if axis == 1 or (axis in rivals and shape[axis] < EVIDENT_RATIO * shape[1]):
        return axis
    if shape[1] >= EVIDENT_RATIO * shape[2] and shape[1] > shape[0]:
        return None
    variance, roughness, noise = _rate_statistics(active)
    if roughness[1] - noise[1] < LEAST_VARIANCE:  # too even for neurons, so any axis may be theirs
        rivals = [0, 2]
    for spread, axes in ((roughness, rivals), (variance, [0 if shape[0] <= shape[2] else 2])):
        for rival in axes:
            if spread[rival] > max(DOMINANCE * max(spread[1], noise[rival]), LEAST_VARIANCE):
                return None
    for rival in rivals:
        if roughness[rival] > max(roughness[1], DOMINANCE * noise[rival]):
            warn(
                f"The array of shape {shape} was read with neurons on axis 1, but rates differ "
                f"more along axis {rival}. Give neuron_axis to say which holds the neurons.",
                "neuron_axis",
            )
            return 1
    if variance[1] < 2 * noise[1] and min(shape) > 1:
        warn(
            f"The array of shape {shape} was read as trials × neurons × bins, but no axis shows "
            "the unequal rates of neurons. Give neuron_axis and trial_axis to say which is which.",
            "neuron_axis",
            "trial_axis",
        )
    return 1


def _rate_statistics(counts: np.ndarray) -> np.ndarray:
    """`[3, axes]`: the variance of the relative rate along each axis, the same as judged from
    neighbours alone, and what Poisson noise would give."""
    statistics = np.zeros((3, counts.ndim))
    for axis in range(counts.ndim):
        totals = counts.sum(axis=tuple(a for a in range(counts.ndim) if a != axis))
        if len(totals) > 1 and totals.any():
            rates = totals / totals.mean()
            statistics[:, axis] = rates.var(), np.mean(np.diff(rates) ** 2) / 2, 1 / totals.mean()
    return statistics


def check_axis(name: str, axis: int, ndim: int) -> int:
    if not -ndim <= axis < ndim:
        raise ReadError(f"Expected {name} from 0 to {ndim - 1} for {ndim} axes, got {axis}.", name)
    return axis % ndim
