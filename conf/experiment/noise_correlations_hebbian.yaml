# @package _global_
# Noise correlations from Hebbian learning. The paper's stated settings produce none.
experiment:
  _target_: rp_torch.experiments.noise_correlations_hebbian.run
  stated: {learning_rate: 5.0e-5, n_trials: 100, input_variance: 100.0}
  calibrated: {learning_rate: 1.0e-3, n_trials: 100, input_variance: 1.0}
  longer: {learning_rate: 5.0e-5, n_trials: 2000, input_variance: 1.0}
  n_runs: 50
