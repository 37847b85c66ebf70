# @package _global_
# GAMP with the constellation slab, mostly at the paper's size. Each shape of batch is compiled once.
defaults:
  - override /detector: gamp
compile: true
detector:
  layers: 16
  damping: 0.8
  beta_prior: [2, 20, 3, 12]
  first_prior: [6, 14]
data:
  validation_frames: 12288
  mix:
    - {snr_db: [2, 7]}
    - {snr_db: [4, 8]}
    - {p_active: [0.2, 0.45], snr_db: [3, 8], power_spread_db: 6}
    - {snr_db: [2, 7]}
    - {snr_db: [4, 8]}
    - {users: 48, chips: 20, p_active: [0.1, 0.3], snr_db: [6, 25]}
optimizer:
  steps: 2100
  validate_every: 420
  damping_rate: 0.006
  prior_rate: 0.02
  earlier_layers: 0.02
