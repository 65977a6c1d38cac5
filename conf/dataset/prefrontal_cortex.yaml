# Macaque prefrontal cortex, 50 neurons in 20 ms bins (Maoz et al., PNAS 2020).
_target_: rp_torch.data.load_dataset
name: prefrontal_cortex
units: null  # ids of the units to keep, from 0
