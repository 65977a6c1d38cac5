"""A model's log Z under torch.compile, torch.export and torch.func."""

import torch
from torch import Tensor

from rp_torch import contract
from rp_torch.contract import Energy


def traced_log_z(model: Energy) -> Tensor | float:
    """The normalizer. A graph outlives this call, so it checks the probes itself each time."""
    if not torch.compiler.is_compiling():
        with torch._C._DisableFuncTorch():  # noqa: SLF001 (torch has no public way out)
            return contract.log_z(model).value
    return torch.compiler.disable(contract.log_z)(model).value
