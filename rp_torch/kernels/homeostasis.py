"""A threshold that follows a quantile of its input."""

import numpy as np

from rp_torch.kernels.runtime import kernel

_MEMORY = 1e-3  # the share of one input in the running mean and spread


@kernel
def adapt(
    values: np.ndarray, target: float, adaptation: float, state: np.ndarray, fires: np.ndarray
) -> None:
    """Fill `fires`, and move `state` (threshold, mean, spread, inputs seen) after each value."""
    threshold, mean, spread, seen = state[0], state[1], state[2], state[3]
    for index in range(len(values)):
        value = values[index]
        if seen == 0:
            threshold = mean = value
        fires[index] = value > threshold
        seen += 1
        share = max(1 / seen, _MEMORY)
        mean += share * (value - mean)
        spread += share * (abs(value - mean) - spread)
        # Steps start long and shrink as 1 / seen, so that the first guess is soon forgotten.
        step = max(adaptation, min(1.0, 2 / (min(target, 1 - target) * seen)))
        threshold += step * spread * (fires[index] - target)
    state[0], state[1], state[2], state[3] = threshold, mean, spread, seen
