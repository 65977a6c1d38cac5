"""The model contract, the random-projection circuit and the baselines."""

from rp_torch.models.base import EnergyModel, Estimate
from rp_torch.models.baselines import Independent, KPairwise, Pairwise, Synchrony
from rp_torch.models.circuit import RPCircuit
from rp_torch.models.composite import Composite
from rp_torch.models.groups import HighOrder, Parity

__all__ = [
    "Composite",
    "EnergyModel",
    "Estimate",
    "HighOrder",
    "Independent",
    "KPairwise",
    "Pairwise",
    "Parity",
    "RPCircuit",
    "Synchrony",
]
