"""Moved to `rp_torch.backends`."""

from rp_torch.backends import Chains as Engine  # noqa: F401
from rp_torch.backends import start_chains as start_engine  # noqa: F401
