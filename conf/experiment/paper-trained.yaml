# @package _global_
# The paper's algorithm at the paper's size, with damping and priors learned.
compile: true
scenario:
  snr_db: [5, 10]
data:
  validation_frames: 8192
optimizer:
  steps: 1250
  validate_every: 250
  earlier_layers: 0.05
