# Sigmoid projections whose weights are learned, under a fixed readout.
_target_: rp_torch.ReshapedRP
n_projections: 1000
indegree: 5
threshold: 0.5
slope: 3.0
total_weight: null  # the homeostatic form: each projection's summed |weight|
max_weight: null  # the bounded form: the largest |weight|
seed: ${seed}
