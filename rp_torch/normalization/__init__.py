"""Estimates of log Z, which turn energies into probabilities."""

from rp_torch.normalization.flat_histogram import WangLandau, wang_landau
from rp_torch.normalization.methods import normalize

__all__ = ["WangLandau", "normalize", "wang_landau"]
