"""How probable is this pattern of neural activity? Random-projection models in PyTorch."""

import importlib
from types import ModuleType

from rp_torch import data, evaluation, losses, maxent_toolbox, nn, normalization, optim, sampling
from rp_torch.data import Raster, bin_spikes, load_raster
from rp_torch.evaluation import Evaluation, evaluate
from rp_torch.models import (
    AdaptedRP,
    Composite,
    EnergyModel,
    Estimate,
    HighOrder,
    Independent,
    KPairwise,
    Mixture,
    Pairwise,
    Parity,
    ReshapedRP,
    RPCircuit,
    RPClassifier,
    Synchrony,
)
from rp_torch.normalization import normalize
from rp_torch.optim.algorithm import FitReport
from rp_torch.optim.fitting import fit
from rp_torch.selection import autofit
from rp_torch.storage import load, save

__version__ = "0.1.0"

__all__ = [
    "AdaptedRP",
    "Composite",
    "EnergyModel",
    "Estimate",
    "Evaluation",
    "FitReport",
    "HighOrder",
    "Independent",
    "KPairwise",
    "Mixture",
    "Pairwise",
    "Parity",
    "RPCircuit",
    "RPClassifier",
    "Raster",
    "ReshapedRP",
    "Synchrony",
    "autofit",
    "bin_spikes",
    "data",
    "evaluate",
    "evaluation",
    "fit",
    "load",
    "load_raster",
    "losses",
    "maxent_toolbox",
    "nn",
    "normalization",
    "normalize",
    "optim",
    "sampling",
    "save",
]


def __getattr__(name: str) -> ModuleType:
    # These load on first use, so that `import rp_torch` needs neither Lightning nor matplotlib.
    if name in ("report", "studies", "training"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
