# @package _global_
# GAMP with the constellation slab. The mix has two shapes of batch, and each is compiled once.
defaults:
  - override /detector: gamp
compile: true
detector:
  layers: 12
data:
  validation_frames: 8192
  mix:
    - {snr_db: [2, 7]}
    - {users: 60, chips: 20, p_active: [0.03, 0.15], snr_db: [3, 15]}
    - {snr_db: [2, 7]}
    - {p_active: [0.1, 0.5], snr_db: [0, 8], power_spread_db: 10}
    - {snr_db: [4, 8]}
    - {users: 60, chips: 20, p_active: [0.1, 0.25], snr_db: [8, 40]}
    - {activity: full, p_active: [0.1, 0.5], snr_db: [0, 6]}
optimizer:
  steps: 2100
  validate_every: 300
  damping_rate: 0.01
  prior_rate: 0.04
