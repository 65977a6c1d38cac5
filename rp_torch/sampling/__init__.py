"""Persistent Markov chains on any model."""

from rp_torch.sampling.chains import Gibbs, Metropolis

__all__ = ["Gibbs", "Metropolis"]
