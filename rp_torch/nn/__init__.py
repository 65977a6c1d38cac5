"""The layers of the circuit: projection, threshold and readout."""

from rp_torch.nn.homeostatic import HomeostaticReadout
from rp_torch.nn.projection import Projection
from rp_torch.nn.readout import Readout
from rp_torch.nn.threshold import Threshold

__all__ = ["HomeostaticReadout", "Projection", "Readout", "Threshold"]
