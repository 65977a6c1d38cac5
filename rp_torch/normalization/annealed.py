"""Moved to `ais`."""

from rp_torch.normalization.ais import *  # noqa: F403
