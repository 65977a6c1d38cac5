# The parity of random groups of neurons.
_target_: rp_torch.Parity
n_groups: 2000
order: 3  # neurons in a group
seed: ${seed}
