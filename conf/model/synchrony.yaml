# The distribution of the spike count alone.
_target_: rp_torch.Synchrony
