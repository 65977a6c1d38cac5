"""The threshold that turns potentials into features."""

from typing import Any

import torch
from torch import Tensor, nn


class Threshold(nn.Module):
    """Features h_i = 1 if potential_i > θ_i, else 0: `[..., projections]` → the same.

    Args:
        theta: `[projections]`.
        surrogate: pass gradients back as if the step were sigmoid(potential − θ), so that a layer
            in front can learn. The output stays exactly 0 or 1.
    """

    theta: Tensor

    def __init__(self, theta: Any, surrogate: bool = False) -> None:
        super().__init__()
        self.surrogate = surrogate
        self.register_buffer(
            "theta", torch.as_tensor(theta, dtype=torch.get_default_dtype()).clone()
        )

    def forward(self, potentials: Tensor) -> Tensor:
        fires = (potentials > self.theta).to(self.theta.dtype)
        if self.surrogate and potentials.requires_grad:
            smooth = torch.sigmoid(potentials - self.theta).to(fires.dtype)
            return fires + (smooth - smooth.detach())
        return fires

    def extra_repr(self) -> str:
        return f"{len(self.theta)}, surrogate={self.surrogate}"
