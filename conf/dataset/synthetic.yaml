# A seeded population with a shared gain and cell assemblies. Needs no download.
_target_: rp_torch.data.synthetic
n_neurons: 32
n_patterns: 60000
seed: 0
