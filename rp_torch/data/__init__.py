"""Recordings as binary patterns: reading, binning and splitting."""

from rp_torch.data.boltzmann import triplets
from rp_torch.data.datasets import load_dataset
from rp_torch.data.loading import bin_spikes, load_raster
from rp_torch.data.patterns import check_patterns
from rp_torch.data.population import synthetic
from rp_torch.data.raster import Raster, as_raster

__all__ = [
    "Raster",
    "as_raster",
    "bin_spikes",
    "check_patterns",
    "load_dataset",
    "load_raster",
    "synthetic",
    "triplets",
]
