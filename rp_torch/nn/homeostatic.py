"""A readout neuron that holds its firing rate, and so detects novelty without log Z."""

import numpy as np
import torch
from torch import Tensor, nn

from rp_torch.checks import check_probability
from rp_torch.kernels.homeostasis import adapt
from rp_torch.nn.arrays import Numbers


class HomeostaticReadout(nn.Module):
    """Spikes, 1 where an energy exceeds a threshold and else 0: `[...]` → `[...]`.

    In training mode the threshold moves after each energy, in order, however they are batched:

        Δthreshold = adaptation · spread · (spike − target_rate)

    where the spread is the energies' running mean absolute deviation. It comes to rest where the
    least probable `target_rate` of the patterns spike. `eval()` freezes it. Put it behind a model,
    which need not be normalized: `torch.nn.Sequential(model, HomeostaticReadout())`.

    Args:
        target_rate: the share of patterns on which to spike.
        adaptation: larger values follow a drift sooner and jitter more. The first steps are longer.
    """

    def __init__(self, target_rate: float = 0.05, *, adaptation: float = 0.002) -> None:
        super().__init__()
        self.target_rate = check_probability("target_rate", target_rate)
        self.adaptation = check_probability("adaptation", adaptation)
        # Not a buffer, which `.half()` would round so coarsely that the steps were lost.
        self._state = np.zeros(4)

    @property
    def threshold(self) -> float:
        """The energy, in nats, above which it spikes."""
        if not self._state[3]:
            raise RuntimeError(
                "The threshold has not adapted yet. Pass energies through in training mode first."
            )
        return float(self._state[0])

    def reset_parameters(self) -> None:
        """Forget the threshold."""
        self._state = np.zeros(4)

    def forward(self, energy: Numbers) -> Tensor:
        """Returns the spikes, 0 or 1: `[...]` → `[...]`."""
        energy = torch.as_tensor(energy).detach()
        if not energy.is_floating_point():
            raise ValueError(
                f"Expected energies as floats, got {energy.dtype}. Pass model(patterns), not the "
                "patterns."
            )
        values = energy.cpu().double().numpy().ravel()
        if not np.isfinite(values).all():
            raise ValueError("The energies hold NaN or infinity. Check the model in front.")
        if self.training:
            fires = np.empty(len(values), bool)
            adapt(values, self.target_rate, self.adaptation, self._state, fires)
        else:
            fires = values > self.threshold
        return torch.from_numpy(fires).reshape(energy.shape).to(energy)

    def get_extra_state(self) -> Tensor:
        return torch.from_numpy(self._state.copy())

    def set_extra_state(self, state: Tensor) -> None:
        self._state = state.cpu().double().numpy().reshape(4).copy()

    def extra_repr(self) -> str:
        return f"target_rate={self.target_rate:g}, adaptation={self.adaptation:g}"
