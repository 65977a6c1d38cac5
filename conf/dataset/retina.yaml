# Salamander retina, 160 neurons, 297 repeats of a movie (Marre et al., doi:10.15479/AT:ISTA:61).
_target_: rp_torch.data.load_dataset
name: retina
units: null  # ids of the units to keep, from 0
