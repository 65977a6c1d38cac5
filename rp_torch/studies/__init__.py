"""Two companion models of what pruning and noise do for a simple learning circuit."""

from rp_torch.studies import noise_correlations, zero_synapses

__all__ = ["noise_correlations", "zero_synapses"]
