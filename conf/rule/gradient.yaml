# Maximum likelihood. null leaves an option to the model; `help(rp.fit)` explains them.
_target_: rp_torch.training.GradientModule
l2: null
optimizer: null  # preconditioned or nesterov
criterion: null  # default or paper
n_chains: null
max_iterations: null
shrinkage: null  # these two are for model=mixture
temperature: null
lr: null  # these two are for a model with a drive
batch_size: null
