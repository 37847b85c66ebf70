# @package _global_
# EP for QPSK. Small systems train faster, and what is learned does not depend on size.
defaults:
  - override /detector: ep
scenario:
  modulation: qpsk
data:
  batch_size: 48
  validation_frames: 2048
  estimate_noise_every: 7
  mix:
    - {snr_db: [4, 10]}
    - {users: 20, chips: 12, snr_db: [10, 18]}
    - {users: 12, chips: 18, channel: correlated, snr_db: [10, 18]}
    - {users: 12, chips: 16, channel: multipath, p_active: [0.1, 0.5], power_spread_db: 15, snr_db: [6, 16]}
    - {users: 14, chips: 14, activity: full, p_active: [0.1, 0.5], snr_db: [4, 12]}
    - {users: 20, chips: 8, p_active: [0.1, 0.3], snr_db: [14, 40]}
    - {users: 10, chips: 12, slots: 10, activity: burst, estimate_error: 0.03, snr_db: [6, 16]}
    - {users: 32, chips: 12, slots: 4, p_active: [0.03, 0.15], snr_db: [5, 15]}
optimizer:
  steps: 1200
  validate_every: 300
  damping_rate: 0.015
  prior_rate: 0.04
  correction_rate: 0.008
  earlier_layers: 0.05
test:
  snr_db: [6, 9]
  frames: 4000
