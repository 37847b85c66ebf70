# @package _global_
# Adapt a shipped detector to one link, such as your own channels. Small rates keep what it knows.
start_from: ep-bpsk
data:
  batch_size: 64
  validation_frames: 2048
optimizer:
  steps: 200
  damping_rate: 0.003
  prior_rate: 0.03
  correction_rate: 0.002
  earlier_layers: 0.02
test:
  frames: 10000
