# The random-projection circuit.
_target_: rp_torch.selection.circuit
wiring: auto  # random, as in the paper; data; or auto: random for up to 64 neurons that fire enough
n_projections: null  # 2,000 if random; otherwise it follows the data
indegree: 5  # this and the next two are of the random projections
threshold: null  # 0.1 · indegree
weights: normal  # normal, lognormal, uniform or binary
seed: ${seed}
