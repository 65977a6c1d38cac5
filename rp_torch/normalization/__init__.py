"""Estimates of log Z, which turn energies into probabilities."""

from rp_torch.normalization.methods import normalize

__all__ = ["normalize"]
