# @package _global_
# One Slurm job for each run of a sweep. It needs the `slurm` extra.
defaults:
  - override /hydra/launcher: submitit_slurm
hydra:
  launcher:
    timeout_min: 120
    cpus_per_task: 2
    mem_gb: 8
