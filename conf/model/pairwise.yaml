# Rates and pairwise correlations: the Ising model.
_target_: rp_torch.Pairwise
