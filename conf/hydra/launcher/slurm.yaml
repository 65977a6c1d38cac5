# One Slurm job for each job of a sweep. Needs the submitit extra.
defaults:
  - submitit_slurm

partition: null
account: null
cpus_per_task: 4
mem_gb: 8
timeout_min: 60
max_num_timeout: 3  # a job out of time is queued again, and goes on from its checkpoint
