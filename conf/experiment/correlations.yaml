# @package _global_
# Correlations of two, three and four neurons, predicted against observed.
experiment:
  _target_: rp_torch.experiments.correlations.run
  models: [pairwise, rp]  # from independent, pairwise, kpairwise and rp
  n_projections: 2000
  n_neurons: 200  # at most, chosen at random; null for all
  n_train: 100000  # at most, chosen at random; null for all
