"""What computes a model's energies, feature counts and chains: the kernels, or plain torch."""

from rp_torch.backends.base import Backend as Backend
from rp_torch.backends.chains import Chains as Chains
from rp_torch.backends.choice import select as select
from rp_torch.backends.choice import serving, use_torch
from rp_torch.backends.choice import start_chains as start_chains

__all__ = ["serving", "use_torch"]
