# The local echo rule. null leaves an option to the library; `help(rp.fit)` explains them.
_target_: rp_torch.training.LocalRuleModule
epochs: null
lr: null
flip_probability: null
batch_size: null
l2: null
