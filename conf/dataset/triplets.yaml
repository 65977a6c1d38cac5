# A Boltzmann population with random fields, pairs and triplets. Needs no download.
_target_: rp_torch.data.triplets
n_neurons: 15  # 20 at most
n_patterns: 100000
kappa: 1.0  # the strength of the triplets; at 0 a pairwise model is exact
seed: 0
