# Mouse thalamus, 19 head-direction cells and the covariate `angle` (Peyrache et al., 2015).
_target_: rp_torch.data.load_dataset
name: head_direction
units: null  # ids of the units to keep, from 0
