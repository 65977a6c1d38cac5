"""The learned readout."""

import torch
from torch import Tensor, nn

from rp_torch.nn.arrays import full_precision


class Readout(nn.Module):
    """Returns the energy Σ_i λ_i h_i in nats: `[..., features]` → `[...]`.

    `weight` is λ, `[features]`, and starts at `initial`.
    """

    initial = 0.0

    def __init__(self, n_features: int, *, initial: float = 0.0) -> None:
        super().__init__()
        self.initial = float(initial)
        self.weight = nn.Parameter(torch.full((n_features,), self.initial))

    def reset_parameters(self) -> None:
        """Forget what was learned."""
        nn.init.constant_(self.weight, self.initial)

    def forward(self, features: Tensor) -> Tensor:
        """Returns the energy in nats: `[..., features]` → `[...]`."""
        with full_precision(features):
            return features.to(self.weight.dtype) @ self.weight

    def extra_repr(self) -> str:
        return str(len(self.weight))
