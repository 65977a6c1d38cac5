"""How probable is this pattern of neural activity? Random-projection models in PyTorch."""

import importlib
from types import ModuleType

from rp_torch import data, evaluation, losses, nn, optim, sampling
from rp_torch.data import Raster, load_raster
from rp_torch.evaluation import Evaluation, evaluate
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
from rp_torch.normalization import normalize
from rp_torch.optim.algorithm import FitReport
from rp_torch.optim.fitting import fit
from rp_torch.storage import load, save

__version__ = "0.1.0"

__all__ = [
    "Composite",
    "EnergyModel",
    "Estimate",
    "Evaluation",
    "FitReport",
    "HighOrder",
    "Independent",
    "KPairwise",
    "Pairwise",
    "Parity",
    "RPCircuit",
    "Raster",
    "Synchrony",
    "data",
    "evaluate",
    "evaluation",
    "fit",
    "load",
    "load_raster",
    "losses",
    "nn",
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
