# @package _global_
# VAMP for QPSK, on links of a hundred users and more, with and without σ² and p_off.
defaults:
  - override /detector: vamp
scenario:
  modulation: qpsk
data:
  batch_size: 12
  validation_frames: 768
  estimate_noise_every: 2
  tell_p_off_every: 3
  mix:
    - {users: 250, chips: 35, slots: 10, channel: dft, activity: fixed, p_active: [0.08, 0.1], snr_db: [3, 8]}
    - {users: 160, chips: 64, p_active: [0.08, 0.2], snr_db: [5, 10]}
    - {users: 96, chips: 96, channel: correlated, correlation: 0.8, snr_db: [9, 14]}
    - {users: 200, chips: 40, channel: dft, p_active: [0.04, 0.09], snr_db: [6, 12]}
    - {users: 128, chips: 64, channel: multipath, p_active: 0.2, power_spread_db: 12, snr_db: [10, 25]}
    - {users: 200, chips: 50, activity: full, p_active: [0.05, 0.15], snr_db: [3, 9]}
    - {users: 160, chips: 40, p_active: [0.08, 0.14], snr_db: [12, 30]}
optimizer:
  steps: 700
  validate_every: 175
  damping_rate: 0.012
  prior_rate: 0.04
  earlier_layers: 0.03
test:
  snr_db: [6, 9]
  frames: 4000
