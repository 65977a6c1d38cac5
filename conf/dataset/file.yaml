# Your own recording. docs/data.md explains the formats and the options.
_target_: rp_torch.data.load_raster
path: ???
variable: null
bin_size: 0.02
neuron_axis: null
matrix_bin_size: null
