"""Fitting. `loop` runs an algorithm, `table` says which, and the folders hold the algorithms."""

from rp_torch.optim.echo.rule import EchoRule
from rp_torch.optim.structure.pruning import Pruning

__all__ = ["EchoRule", "Pruning"]
