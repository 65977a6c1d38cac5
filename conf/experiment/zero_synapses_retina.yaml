# @package _global_
# Zero synapses against the amount of recorded activity. Another dataset= works too.
defaults:
  - override /dataset: retina

experiment:
  _target_: rp_torch.experiments.zero_synapses_retina.run
  sizes: [2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048]
  beta: 0.5
  damping: 0.0
  n_repeats: 10  # random subsets per point
