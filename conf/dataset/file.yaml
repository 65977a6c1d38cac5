# Your own recording. rp-inspect FILE gives the keys that it needs; docs/data.md explains them.
_target_: rp_torch.data.load_raster
_convert_: all
path: ???
variable: null         # which variable, sheet or well, if the file holds several
bin_size: 0.02         # seconds
neuron_axis: null      # 0: a row per neuron; 1: a column per neuron
trial_axis: null       # of an array with three axes, or of one neuron's trials
sample_rate: null      # Hz, if times are in samples or frames
time_unit: null        # s, ms or us
start: null            # seconds; the first bin begins here
stop: null             # seconds; the last bin ends by then
intervals: null        # [[start, stop], ...], or the name of a variable or NWB table
trials: null           # like intervals, but each is a trial
events: null           # times, or the name of a variable; needs event_window
event_window: null     # seconds around each event, such as [-0.1, 0.5]
labels: null           # one per trial, or the name of a variable or column
units: null            # ids of the units to keep
clusters: good         # quality labels to keep: good, [good, mua] or all
matrix_bin_size: null  # seconds; the width of a matrix's own bins
threshold: null        # continuous activity, such as dF/F, is active above it
columns: null          # a spike table's [unit, time] or [unit, time, trial]
covariates: null       # names of variables, columns, NWB series or files, such as [speed]
missing: null          # what marks a covariate's lost samples: -999, [-1, 0], or by name {x: 0}
interpolation: null    # step if a covariate lasts until its next sample, or linear
frame_rate: null       # Hz, of covariates with frame or sample numbers, or with no times
covariate_time_unit: null  # s, ms, us or min
covariate_offset: null # seconds on the spikes' clock at which the covariates' clock reads 0
min_likelihood: null   # DeepLabCut's points below it count as lost
decimal: null          # a text file's decimal mark, if it cannot be told
encoding: null         # a text file's encoding, such as cp1251
max_gigabytes: 4.0     # a larger raster or unpacked file is refused
