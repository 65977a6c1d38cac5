# How the fit is run. Any other argument of lightning.Trainer can be added as +trainer.NAME=VALUE.
accelerator: cpu
devices: 1  # processes that share the fit
threads: null  # in all of those processes together; null takes this job's share of the cores
checkpoint_seconds: 30
max_steps: null  # a fit that these two cut short is reported as unconverged
max_epochs: null
enable_progress_bar: true
callbacks: null  # beside our own: {_target_: ...}, or a list of those
logger: null  # beside TensorBoard; the same
