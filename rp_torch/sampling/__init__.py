"""Persistent Markov chains on any model, their diagnostics, and conditional probabilities."""

from rp_torch.sampling.chains import Gibbs, Metropolis
from rp_torch.sampling.conditional import firing_probabilities
from rp_torch.sampling.diagnostics import Diagnostics, diagnose

__all__ = ["Diagnostics", "Gibbs", "Metropolis", "diagnose", "firing_probabilities"]
