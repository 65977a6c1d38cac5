# Each neuron's rate, and nothing else.
_target_: rp_torch.Independent
