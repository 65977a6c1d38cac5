"""Training under Lightning. The modules drive the same algorithms as `rp.fit`."""

from rp_torch.training.callbacks import FitProgressBar, PruningCallback, ReadoutHistogram
from rp_torch.training.checkpoint import Interrupted, ResumeCheckpoint
from rp_torch.training.datamodule import RasterDataModule
from rp_torch.training.modules import GradientModule, LocalRuleModule

__all__ = [
    "FitProgressBar",
    "GradientModule",
    "Interrupted",
    "LocalRuleModule",
    "PruningCallback",
    "RasterDataModule",
    "ReadoutHistogram",
    "ResumeCheckpoint",
]
