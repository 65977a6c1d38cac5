# Rates, pairs, synchrony and random projections under one readout.
_target_: rp_torch.selection.composite
n_projections: 2000
rates: true
synchrony: true
pairs: null  # true up to 400 neurons
indegree: 5
seed: ${seed}
