"""Which axis of an array holds the neurons, and which the trials."""

from typing import Any

import numpy as np

EVIDENT_RATIO = 3  # one side must be this many times the other to be taken for time


def neuron_axis_of(shapes: list[tuple[int, ...]], stated: int | None) -> int:
    """The neuron axis of one matrix, or of one matrix a trial: the constant or far shorter one."""
    sizes = np.array(shapes)
    constant = [axis for axis in (0, 1) if (sizes[:, axis] == sizes[0, axis]).all()]
    if stated is not None:
        stated = _check_axis("neuron_axis", stated, 2)
    if not constant or (stated is not None and stated not in constant):
        raise ValueError(
            f"The matrices differ in their number of neurons: their shapes include "
            f"{list(dict.fromkeys(shapes))[:3]}. Check neuron_axis; if they are separate "
            "recordings, pick one by adding its number to variable, as in variable=name.1."
        )
    if stated is not None:
        return stated
    if len(constant) == 1:
        return constant[0]
    rows, columns = shapes[0]
    if max(rows, columns) < EVIDENT_RATIO * min(rows, columns):
        raise ValueError(
            f"It is not evident which axis of a {rows} × {columns} matrix holds the neurons. Give "
            "neuron_axis=0 if each row is a neuron, or neuron_axis=1 if each column is."
        )
    return int(columns < rows)


def axes_of_trials(values: Any, neuron_axis: int | None, trial_axis: int | None) -> tuple[int, int]:
    """The neuron and trial axes of an array of three: trials × neurons × bins unless stated."""
    shape = values.shape
    if trial_axis is not None:
        trial_axis = _check_axis("trial_axis", trial_axis, 3)
    if neuron_axis is None:
        if trial_axis == 1 or _middle_is_doubtful(values):
            raise ValueError(
                f"An array of shape {shape} does not look like trials × neurons × bins. Say which "
                "axis is which with neuron_axis and trial_axis (0, 1 or 2)."
            )
        neuron_axis = 1
    neuron_axis = _check_axis("neuron_axis", neuron_axis, 3)
    if trial_axis is None:
        trial_axis = 0 if neuron_axis else 1 if shape[1] <= shape[2] else 2
    if trial_axis == neuron_axis:
        raise ValueError(f"neuron_axis and trial_axis are both {trial_axis}. They must differ.")
    return neuron_axis, trial_axis


def _middle_is_doubtful(values: Any) -> bool:
    """Neurons differ in rate far more than neighbouring trials or bins do."""
    shape = values.shape
    if shape[1] >= EVIDENT_RATIO * shape[2] and shape[1] > shape[0]:
        return True
    active = np.asarray(values[: max(2, 20_000_000 // (shape[1] * shape[2]))]) > 0
    if min(active.shape) < 2 or not active.any():
        return False
    spread, noise = [], []
    for others in ((1, 2), (0, 2), (0, 1)):
        counts = np.count_nonzero(active, axis=others)
        spread.append(np.mean(np.diff(counts / counts.mean()) ** 2) / 2)
        noise.append(1 / counts.mean())
    rival = 0 if shape[0] <= shape[2] else 2
    return spread[rival] > max(10 * (spread[1] + noise[1]), 10 * noise[rival], 0.05)


def _check_axis(name: str, axis: int, ndim: int) -> int:
    if not -ndim <= axis < ndim:
        raise ValueError(f"Expected {name} from 0 to {ndim - 1} for {ndim} axes, got {axis}.")
    return axis % ndim
