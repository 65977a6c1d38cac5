# @package _global_
# Test likelihood against the number of projections, the indegree and the training patterns.
experiment:
  _target_: rp_torch.experiments.scaling.run
  projections: [100, 200, 500, 1000, 2000, 4000]
  indegrees: [2, 3, 5, 7, 10, 15]
  population_shares: [0.3, 0.6, 1.0]  # of the neurons, for the indegree curves
  projections_per_neuron: 10  # for the indegree curves
  train_sizes: [100, 300, 1000, 3000, 10000]
  n_projections: 1000  # for the curve against train_sizes
  n_neurons: 100  # at most, chosen at random; null for all
  n_train: 100000  # at most, chosen at random; null for all
