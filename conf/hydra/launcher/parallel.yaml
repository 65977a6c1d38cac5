# A sweep's jobs side by side on this machine. Needs the joblib extra.
defaults:
  - joblib

n_jobs: -1  # jobs at a time; -1 is one for each core. They share the cores out.
batch_size: "1"
