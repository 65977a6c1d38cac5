# docs/command-line.md explains every key.
defaults:
  - _self_
  - dataset: synthetic
  - model: rp
  - drive: none
  - rule: gradient
  - prune: none
  - trainer: default
  - analysis: quick
  - experiment: null
  - override hydra/help: rp_train
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0  # of the model and the fit
counts: false  # model how many spikes a bin holds, and not just whether it holds any

split:
  test_fraction: 0.25
  validation_fraction: null  # of the training patterns; a sweep is ranked and tuned on these
  by: null  # trials, blocks or random; null takes trials where there are any, or else blocks
  seed: 0  # apart from `seed`, so that the jobs of a sweep are tested on the same patterns

resume: null  # the folder of a run or a sweep to go on with
overwrite: false  # replace the results of an earlier run in the same folder

hydra:
  run:
    dir: runs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: runs/${now:%Y-%m-%d_%H-%M-%S_%f}
  job:
    name: rp-train
  # Hydra would write .hydra/ over an earlier run's before the job could refuse. The job writes it.
  output_subdir: null
  callbacks:
    sweep:
      _target_: rp_torch.cli.train.sweep.Sweep
