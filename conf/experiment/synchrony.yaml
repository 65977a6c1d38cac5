# @package _global_
# The probability that K neurons fire together, in the test data and in each model.
experiment:
  _target_: rp_torch.experiments.synchrony.run
  models: [independent, pairwise, kpairwise, rp]  # from independent, pairwise, kpairwise and rp
  n_projections: 2000
  n_neurons: 200  # at most, chosen at random; null for all
  n_train: 100000  # at most, chosen at random; null for all
