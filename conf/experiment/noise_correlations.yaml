# @package _global_
# Learning curves, accuracy and robustness against the noise correlation within a pool.
experiment:
  _target_: rp_torch.experiments.noise_correlations.run
  correlations: [0, 0.04, 0.08, 0.12, 0.16, 0.2]
  n_runs: 6000  # per correlation
  n_trials: 100
  n_test_trials: 20  # the last of n_trials
  learning_rate: 1.0e-4
