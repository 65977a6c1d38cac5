# @package _global_
# Recovery of known synapses from the patterns that they generate.
experiment:
  _target_: rp_torch.experiments.zero_synapses_planted.run
  n_neurons: 300
  beta: 1.5
  loads: [0.1, 0.2, 0.3, 0.4, 0.6, 1, 2, 4]  # patterns per neuron
  damping: 0.5
  n_repeats: 20
