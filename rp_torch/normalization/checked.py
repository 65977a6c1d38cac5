"""Moved to `cross_check`."""

from rp_torch.normalization.cross_check import cross_check  # noqa: F401
