# The random-projection circuit.
_target_: rp_torch.RPCircuit
n_projections: 2000
indegree: 5
threshold: null  # 0.1 · indegree
weights: normal  # normal, lognormal, uniform or binary
seed: ${seed}
