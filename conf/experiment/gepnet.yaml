# @package _global_
# The rival EP with a graph network, on any link with known channels. Its cost is quadratic in the users.
defaults:
  - override /detector: rival-gepnet
data:
  batch_size: 64
  validation_frames: 2048
optimizer:
  steps: 4000
  validate_every: 500
  damping_rate: 0.01
  correction_rate: 0.002
  earlier_layers: 0.05
test:
  frames: 4000
