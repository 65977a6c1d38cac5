# @package _global_
# Surprise against the noise that is added to test patterns.
experiment:
  _target_: rp_torch.experiments.noisy_patterns.run
  flip_probabilities: [0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3]
  models: [independent, rp]  # from independent, pairwise, kpairwise and rp
  n_projections: 2000
  n_neurons: 200  # at most, chosen at random; null for all
  n_train: 100000  # at most, chosen at random; null for all
