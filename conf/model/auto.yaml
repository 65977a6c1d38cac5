# The family, size and regularization that validation on the training patterns prefers.
_target_: rp_torch.autofit
time_budget: 300  # seconds, for the search and the last fit together
seed: ${seed}
