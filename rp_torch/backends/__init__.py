"""What computes a model's energies, feature counts and Markov chains.

A backend belongs to one kind of compiled form, or to none. It moves chains with one of three
engines:

- the *compiled engine* runs a declared form on the CPU, in the loops of `kernels`;
- the *tensor engine* runs a declared form in torch, on any device, updating only the potentials
  that a flip changes;
- the *forward engine* needs no declaration, and calls the model's `forward` for every flip.
"""

from rp_torch.backends.base import Backend as Backend
from rp_torch.backends.chains import Chains as Chains
from rp_torch.backends.choice import select as select
from rp_torch.backends.choice import serving, use_torch
from rp_torch.backends.choice import start_chains as start_chains

__all__ = ["serving", "use_torch"]
