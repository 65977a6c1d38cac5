# @package _global_
# Zero synapses against the number of MNIST images and against beta. Needs the mnist extra.
experiment:
  _target_: rp_torch.experiments.zero_synapses.run
  digits: [0, 1]
  beta: 0.5  # for the sweep over sizes
  sizes: [4, 8, 16, 32, 64, 128, 256, 512, 1000]
  betas: [0.5, 1, 2, 3, 5, 7, 10]
  beta_sizes: [128, 256, 512]  # one curve over betas for each
  damping: 0.0
  n_repeats: 10  # random subsets per point
