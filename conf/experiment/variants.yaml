# @package _global_
# The spread over seeds, the four distributions of weights, and high-order and parity features.
experiment:
  _target_: rp_torch.experiments.variants.run
  n_features: 1000
  n_seeds: 3  # for each distribution of weights
  orders: [3, 5]  # neurons in a group
  n_neurons: 100  # at most, chosen at random; null for all
  n_train: 100000  # at most, chosen at random; null for all
