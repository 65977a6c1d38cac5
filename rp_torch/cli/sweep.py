"""An alias of the Hydra callback, for stored sweeps whose config names it by this path."""

from rp_torch.cli.train.sweep import Sweep

__all__ = ["Sweep"]
