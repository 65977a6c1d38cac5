# Replace the weakest projections during the fit. `help(rp.optim.Pruning)` explains the options.
_target_: rp_torch.optim.Pruning
selection: greedy
replacements_per_synapse: 2
replacements_per_round: null  # a twelfth of the projections
candidates_per_replacement: null
