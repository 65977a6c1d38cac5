# @package _global_
# Predicted against observed frequencies of single patterns, in the 99% funnel.
experiment:
  _target_: rp_torch.experiments.pattern_frequencies.run
  models: [independent, pairwise, kpairwise, rp]  # from independent, pairwise, kpairwise and rp
  n_projections: 2000
  n_neurons: 50  # at most, chosen at random; null for all
  n_train: 100000  # at most, chosen at random; null for all
