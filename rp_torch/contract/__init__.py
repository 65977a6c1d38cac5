"""What a model declares about itself. Every declaration is checked against `forward`.

A model with threshold features returns them from `compiled_form`, as a sum of `rates`, `pairs`,
`synchrony` and `thresholds` in the order of its features.
"""

from rp_torch.contract.declarations import (
    CompiledForm,
    Components,
    FeatureGroup,
    Rewirable,
    Sigmoids,
    pairs,
    rates,
    synchrony,
    thresholds,
)
from rp_torch.contract.energy import Energy as Energy
from rp_torch.contract.energy import Estimate as Estimate
from rp_torch.contract.energy import Gated as Gated
from rp_torch.contract.energy import log_z as log_z
from rp_torch.contract.energy import read_readout as read_readout
from rp_torch.contract.energy import write_readout as write_readout
from rp_torch.contract.matching import check_bin_size as check_bin_size
from rp_torch.contract.matching import matched as matched
from rp_torch.contract.matching import patterns_for as patterns_for
from rp_torch.contract.probing import Snapshot as Snapshot
from rp_torch.contract.probing import evaluating as evaluating
from rp_torch.contract.probing import like as like

__all__ = [
    "CompiledForm",
    "Components",
    "FeatureGroup",
    "Rewirable",
    "Sigmoids",
    "pairs",
    "rates",
    "synchrony",
    "thresholds",
]
