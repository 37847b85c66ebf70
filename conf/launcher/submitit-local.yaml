# @package _global_
# The Slurm launcher's code path on this machine, to try a sweep before it is queued.
defaults:
  - override /hydra/launcher: submitit_local
hydra:
  launcher:
    timeout_min: 120
