"""Which synapses stay at zero when one hidden neuron learns a feature without labels?

After Huang, "Role of zero synapses in unsupervised feature learning". A restricted Boltzmann
machine has one hidden neuron and synapses ξ ∈ {−1, 0, +1}; `infer` gives their posterior.
"""

from rp_torch.studies.zero_synapses.datasets import critical_load, load_mnist, planted
from rp_torch.studies.zero_synapses.inference import Posterior, infer

__all__ = ["Posterior", "critical_load", "infer", "load_mnist", "planted"]
