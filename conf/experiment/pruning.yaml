# @package _global_
# Likelihood with and without pruning, and the rates and correlations of what it keeps.
experiment:
  _target_: rp_torch.experiments.pruning.run
  projections: [50, 100, 200, 500]
  replacements: [2, 8]  # per synapse
  rule: echo  # or gradient
  epochs: 10
  n_neurons: 70  # at most, chosen at random; null for all
  n_train: 50000  # at most, chosen at random; null for all
