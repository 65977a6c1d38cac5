"""The drive of a covariate through any torch module."""

from typing import Any

import numpy as np
from torch import Tensor, nn

from rp_torch.errors import ArgumentError
from rp_torch.models.drives.base import Context, check_name
from rp_torch.models.drives.lagged import LaggedDrive, Lags


class Network(LaggedDrive):
    """Logits that a module of your own computes from a covariate, such as the frames of a movie.

    The covariate comes in the module's dtype, but integers stay integers if it has an
    `nn.Embedding`. A fit starts from the module's present weights. A file never rebuilds your
    code, so load a saved model with `rp.load(path, into=model)`.

    Args:
        module: maps `[batch, ...]`, or with lags `[batch, lags, ...]`, to `[batch, neurons]`.
        covariate: the name of a covariate, `[patterns, ...]`.
        lags: how many bins of the covariate the module sees: the earliest first, and last the
            bin itself. Or the lags themselves in the order wanted, with 0 for the bin itself and
            negative ones for later bins. Beyond a trial, and across a gap, the covariate is 0.

    Example:
        >>> raster = rp.Raster(np.eye(4)).with_covariates(light=np.ones((4, 3)))
        >>> module = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(2 * 3, 4))
        >>> rp.Conditional(None, rp.drives.Network(module, "light", lags=2)).logits(raster).shape
        torch.Size([4, 4])
    """

    def __init__(self, module: nn.Module, covariate: str, *, lags: Lags = None) -> None:
        super().__init__(None, check_name(covariate), lags)
        if not isinstance(module, nn.Module):
            raise ArgumentError(
                f"Expected a torch module and then a covariate, got {type(module).__name__}.",
                "module",
            )
        self.module = module

    @property
    def parts(self) -> list[nn.Module]:
        """The module, which a file can name but not rebuild.

        :meta private:
        """
        return [self.module]

    def forward(self, values: Tensor) -> Tensor:
        """Returns the module's logits: `[batch, (lags,) ...]` → `[batch, neurons]`."""
        return self.module(values)

    def inputs(self, context: Context, rows: np.ndarray) -> Tensor:
        values = context.covariate(self.covariate)
        lagged = values[rows] if self.lags is None else context.earlier(values, rows, self.lags)
        return self._as_tensor(lagged)

    def rebuild_settings(self) -> dict[str, Any]:
        return {"covariate": self.covariate, "lags": self.lags}
