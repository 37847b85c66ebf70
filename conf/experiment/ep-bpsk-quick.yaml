# @package _global_
# The ep-bpsk recipe in two fifths of the steps, at higher rates. It reaches the same error rates.
defaults: [ep-bpsk, _self_]
optimizer:
  steps: 1080
  validate_every: 360
  damping_rate: 0.018
  prior_rate: 0.05
  correction_rate: 0.012
