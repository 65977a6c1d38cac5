# @package _global_
# The echo rule against gradient descent: likelihood and weights by epoch.
experiment:
  _target_: rp_torch.experiments.echo_rule.run
  n_projections: 2000
  epochs: 40
  n_neurons: 100  # at most, chosen at random; null for all
  n_train: 100000  # at most, chosen at random; null for all
