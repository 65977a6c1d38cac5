"""The drive that reads nothing."""

import numpy as np
import torch
from torch import Tensor, nn

from rp_torch.checks import check_count
from rp_torch.models.drives.base import Context, Drive, zeros


class Constant(Drive):
    """The same logits in every bin. It holds the rates of a model of counts that has no context.

    Example:
        >>> model = rp.Conditional(rp.Pairwise(2), rp.drives.Constant(2), counts=True)
        >>> model.log_prob(rp.Raster([[0, 3], [2, 1]])).shape
        torch.Size([2])
    """

    n_neurons: int
    bias: nn.Parameter

    def __init__(self, n_neurons: int) -> None:
        super().__init__(check_count("n_neurons", n_neurons))
        self.bias = zeros(n_neurons)

    def forward(self, ones: Tensor) -> Tensor:
        """Returns the bias for each row of `ones [batch, 1]`."""
        return ones * self.bias

    def inputs(self, context: Context, rows: np.ndarray) -> Tensor:
        return torch.ones(len(rows), 1).to(self.bias)

    def rebuild_settings(self) -> dict[str, int]:
        return {"n_neurons": self.n_neurons}
