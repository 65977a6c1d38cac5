"""The learned readout."""

import torch
from torch import Tensor, nn


class Readout(nn.Module):
    """Energy Σ_i λ_i h_i: `[..., features]` → `[...]`. `weight` is λ and starts at zero."""

    def __init__(self, n_features: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(n_features))

    def forward(self, features: Tensor) -> Tensor:
        return features.to(self.weight.dtype) @ self.weight

    def extra_repr(self) -> str:
        return str(len(self.weight))
