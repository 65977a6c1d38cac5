"""Fitting. `loop` runs an algorithm, `table` says which, and the folders hold the algorithms."""

from rp_torch.optim.echo.rule import EchoRule
from rp_torch.optim.means import fit_means
from rp_torch.optim.structure.pruning import Pruning

__all__ = ["EchoRule", "Pruning", "fit_means"]
