"""Huang: the role of zero synapses in unsupervised feature learning."""
