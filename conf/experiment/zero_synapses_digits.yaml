# @package _global_
# The receptive field of MNIST digits and the map of its zero synapses. Needs the mnist extra.
experiment:
  _target_: rp_torch.experiments.zero_synapses_digits.run
  digits: [0]
  sizes: [16, 64, 128, 256, 500]  # there are 500 images of each digit
  beta: 0.5
  damping: 0.0
