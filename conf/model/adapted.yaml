_target_: rp_torch.AdaptedRP
n_projections: 1000
indegree: 20
seed: ${seed}
