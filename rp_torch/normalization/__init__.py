"""Estimates of log Z, which turn energies into probabilities."""

from rp_torch.normalization.methods import default_tolerance as default_tolerance
from rp_torch.normalization.methods import normalize
from rp_torch.normalization.wang_landau import WangLandau, wang_landau

__all__ = ["WangLandau", "normalize", "wang_landau"]
