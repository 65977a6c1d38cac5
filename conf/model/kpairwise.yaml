# Rates, pairwise correlations and the distribution of the spike count.
_target_: rp_torch.KPairwise
