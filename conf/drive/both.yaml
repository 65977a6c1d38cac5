# Each bin given the spikes before it and its covariates.
defaults:
  - history
  - tuning
