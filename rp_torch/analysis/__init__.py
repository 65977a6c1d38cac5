"""What a fitted model says about a recording. The figures are in `rp.report`."""

from rp_torch.analysis.attribution import attribution, surprise_by_neuron
from rp_torch.analysis.couplings import Couplings, couplings
from rp_torch.analysis.encoding import encoding
from rp_torch.analysis.heat_capacity import heat_capacity
from rp_torch.analysis.information import information
from rp_torch.analysis.landscape import Landscape, landscape

__all__ = [
    "Couplings",
    "Landscape",
    "attribution",
    "couplings",
    "encoding",
    "heat_capacity",
    "information",
    "landscape",
    "surprise_by_neuron",
]
