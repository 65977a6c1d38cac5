# @package _global_
# The cued task, with correlations between pools that follow the cue.
experiment:
  _target_: rp_torch.experiments.noise_correlations_cued.run
  correlations:  # same pool, relevant pools, irrelevant pools
    - [0, 0, 0]
    - [0.2, 0, 0]
    - [0.2, 0.2, 0]
    - [0.2, 0, 0.2]
  n_runs: 10000  # per row above
  n_trials: 100
  initial_sd: 0.0115  # not in the paper; fitted to its accuracies
