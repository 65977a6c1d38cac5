app_name: rp-train
header: ""
footer: ""
template: |
  rp-train (or python train.py) fits a model of population activity to a recording, tests it on
  held-out patterns, and writes model.pt, metrics.json and report.html to a new folder in runs/.

  Usage: rp-train [-m] [GROUP=CHOICE ...] [KEY=VALUE ...]

  Examples:
    rp-train                                          a synthetic population, in under a minute
    rp-train dataset=file dataset.path=spikes.nwb     your own recording
    rp-train dataset=retina model=kpairwise           a public recording and a baseline
    rp-train dataset=head_direction drive=both        given the past and a covariate
    rp-train rule=echo prune=greedy model.n_projections=200
    rp-train -m model=rp,pairwise seed=0,1,2          a sweep, which ends with a comparison
    rp-train -m seed=0,1,2,3 hydra/launcher=parallel  the same on all cores
    rp-train experiment=zero_synapses_planted         one of the papers' analyses
    rp-train hydra.run.dir=results/first              choose the folder
    rp-train resume=results/first                     go on after an interruption
    rp-train dataset=file model=parity --help         the keys of those choices

  rp-inspect FILE says how a recording would be read, and rp-score MODEL DATA gives the surprise
  of each of its time bins. rp-analyze MODEL DATA says what a saved model found.
  --hydra-help lists Hydra's flags.

  Groups and their choices:

  $APP_CONFIG_GROUPS
  Keys and their values (null leaves a value to the library):

  $CONFIG
