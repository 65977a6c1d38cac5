# Rates, synchrony, and threshold projections that are grown by their gain in likelihood.
_target_: rp_torch.AdaptedRP
n_projections: 1000
indegree: 20  # the most neurons that feed an adapted projection
seed: ${seed}
