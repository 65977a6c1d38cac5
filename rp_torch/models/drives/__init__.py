"""Drives: modules that turn the past or a covariate into logits, for `rp.Conditional`."""

from rp_torch.models.drives.base import Drive
from rp_torch.models.drives.constant import Constant
from rp_torch.models.drives.history import History
from rp_torch.models.drives.linear import Linear
from rp_torch.models.drives.network import Network
from rp_torch.models.drives.tuning import Tuning

__all__ = ["Constant", "Drive", "History", "Linear", "Network", "Tuning"]
