# Mouse hippocampus, calcium imaging of 1,485 neurons (Gauthier and Tank, Neuron 2018).
_target_: rp_torch.data.load_dataset
name: hippocampus
units: null  # ids of the units to keep, from 0
