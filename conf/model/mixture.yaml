# Independent populations under a hidden gate: the average of n_members separately trained mixtures.
_target_: rp_torch.Mixture
n_components: 256
n_members: 8
seed: ${seed}
