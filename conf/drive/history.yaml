# Each bin given the spikes before it. model=independent makes this a Bernoulli GLM.
edges: [1, 2, 4, 8, 16, 32]  # the last lag of each window, in bins
coupled: true  # everyone's past, or only each neuron's own
hidden: 0  # the units of a hidden layer
