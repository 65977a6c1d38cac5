# Several processes on this machine share one fit's data and chains.
defaults:
  - default

devices: 2
