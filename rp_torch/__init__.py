"""How probable is this pattern of neural activity? Random-projection models in PyTorch."""

import importlib
import importlib.util
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rp_torch import (
        analysis,
        backends,
        contract,
        data,
        errors,
        evaluation,
        losses,
        maxent_toolbox,
        nn,
        normalization,
        optim,
        sampling,
    )
    from rp_torch import report as report
    from rp_torch import studies as studies
    from rp_torch import training as training
    from rp_torch.data import Raster, bin_spikes, load_raster
    from rp_torch.decoding import Decoding, decode
    from rp_torch.evaluation import Evaluation, evaluate, predict
    from rp_torch.fitting import fit
    from rp_torch.models import (
        AdaptedRP,
        Composite,
        Conditional,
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
        drives,
    )
    from rp_torch.normalization import normalize
    from rp_torch.optim.algorithm import FitReport
    from rp_torch.selection import autofit
    from rp_torch.storage import load, save
    from rp_torch.stream import Stream

__version__ = "0.3.0"

__all__ = [
    "AdaptedRP",
    "Composite",
    "Conditional",
    "Decoding",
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
    "Stream",
    "Synchrony",
    "analysis",
    "autofit",
    "backends",
    "bin_spikes",
    "contract",
    "data",
    "decode",
    "drives",
    "errors",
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
    "predict",
    "sampling",
    "save",
]


# Names load on first use, so that `rp-train --help` needs no torch, and a fit no Lightning. Those
# that are not modules come from the first of these that has them.
_HOMES = (
    "data",
    "models",
    "storage",
    "normalization",
    "decoding",
    "evaluation",
    "fitting",
    "stream",
    "selection",
)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name.isidentifier() and importlib.util.find_spec(f"{__name__}.{name}"):
            return importlib.import_module(f"{__name__}.{name}")
        for home in _HOMES if name in __all__ else ():
            if value := getattr(importlib.import_module(f"{__name__}.{home}"), name, None):
                return globals().setdefault(name, value)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__", "report", "studies", "training"]
