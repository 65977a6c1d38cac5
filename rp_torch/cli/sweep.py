"""The name under which sweeps of release 0.1.0 recorded their Hydra callback."""

from rp_torch.cli.train.sweep import Sweep

__all__ = ["Sweep"]
