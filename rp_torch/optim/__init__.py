"""Ways to train a readout: likelihood ascent, the echo rule and pruning."""

from rp_torch.optim.echo import EchoRule
from rp_torch.optim.pruning import Pruning

__all__ = ["EchoRule", "Pruning"]
