"""The model contract, the random-projection circuit and the baselines."""

from rp_torch.models import drives
from rp_torch.models.adapted import AdaptedRP
from rp_torch.models.base import EnergyModel, Estimate
from rp_torch.models.baselines import Independent, KPairwise, Pairwise, Synchrony
from rp_torch.models.circuit import RPCircuit
from rp_torch.models.classifier import RPClassifier
from rp_torch.models.composite import Composite
from rp_torch.models.conditional import Conditional
from rp_torch.models.groups import HighOrder, Parity
from rp_torch.models.mixture import Mixture
from rp_torch.models.reshaped import ReshapedRP

Model = EnergyModel | Conditional

__all__ = [
    "AdaptedRP",
    "Composite",
    "Conditional",
    "EnergyModel",
    "Estimate",
    "HighOrder",
    "Independent",
    "KPairwise",
    "Mixture",
    "Pairwise",
    "Parity",
    "RPCircuit",
    "RPClassifier",
    "ReshapedRP",
    "Synchrony",
    "drives",
]
