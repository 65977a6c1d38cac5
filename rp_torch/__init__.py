"""How probable is this pattern of neural activity? Random-projection models in PyTorch."""

from rp_torch import data, nn, sampling
from rp_torch.data import Raster, load_raster
from rp_torch.models import (
    Composite,
    EnergyModel,
    Estimate,
    HighOrder,
    Independent,
    KPairwise,
    Pairwise,
    Parity,
    RPCircuit,
    Synchrony,
)
