"""What a fitted model says about a recording. The figures are in `rp.report`."""

from rp_torch.analysis.attribution import attribution, surprise_by_neuron
from rp_torch.analysis.couplings import Couplings, couplings
from rp_torch.analysis.heat_capacity import heat_capacity
from rp_torch.analysis.information import information

__all__ = [
    "Couplings",
    "attribution",
    "couplings",
    "heat_capacity",
    "information",
    "surprise_by_neuron",
]
