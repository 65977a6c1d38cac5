"""The threshold that turns potentials into features."""

import torch
from torch import Tensor

from rp_torch.nn.arrays import Numbers
from rp_torch.nn.fixed import FixedBuffers


class Threshold(FixedBuffers):
    """Features h_i = 1 if potential_i > θ_i, else 0: `[..., projections]` → the same.

    Args:
        theta: `[projections]`.
        surrogate: pass gradients back as if the step were sigmoid(potential − θ), so that a layer
            in front can learn. The output stays exactly 0 or 1.
    """

    theta: Tensor

    def __init__(self, theta: Numbers, surrogate: bool = False) -> None:
        super().__init__()
        self.surrogate = surrogate
        given = torch.as_tensor(theta, dtype=torch.get_default_dtype(), device="cpu")
        self._fix(theta=given.detach().clone())
        if isinstance(theta, Tensor):
            self.to(theta.device)

    def forward(self, potentials: Tensor) -> Tensor:
        """Returns the features, 0 or 1: `[..., projections]` → the same."""
        fires = (potentials > self.theta).to(self.theta.dtype)
        if self.surrogate and potentials.requires_grad:
            smooth = torch.sigmoid(potentials - self.theta).to(fires.dtype)
            return fires + (smooth - smooth.detach())
        return fires

    def extra_repr(self) -> str:
        return f"{len(self.theta)}, surrogate={self.surrogate}"
