# Your own recording. docs/data.md explains the formats and the options.
_target_: rp_torch.data.load_raster
_convert_: all
path: ???
variable: null         # which variable, if the file holds several
bin_size: 0.02         # seconds
neuron_axis: null      # 0: a row per neuron; 1: a column per neuron
trial_axis: null       # of an array with three axes
sample_rate: null      # Hz, if times are in samples
time_unit: null        # s, ms or us
start: null            # seconds
stop: null
intervals: null        # [[start, stop], ...], or the name of a variable or NWB table
trials: null           # the same, but each is a trial
events: null           # times, or the name of a variable; needs event_window
event_window: null     # such as [-0.1, 0.5]
labels: null           # one per trial, or the name of a variable or column
units: null            # ids of the units to keep
clusters: good         # Phy or Klusters groups: good, [good, mua] or all
matrix_bin_size: null  # seconds; the width of a matrix's own bins
threshold: null        # for continuous activity, such as dF/F
columns: null          # a spike table's [unit, time] or [unit, time, trial]
decimal: null
encoding: null
max_gigabytes: 4.0
