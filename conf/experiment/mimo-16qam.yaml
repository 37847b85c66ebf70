# @package _global_
# EP for 16-QAM where half or more of the users are active.
defaults:
  - override /detector: mimo
  - override /scenario: mimo
scenario:
  snr_db: [15, 27]
data:
  batch_size: 192
  validation_frames: 18000
  estimate_noise_every: 11
  tell_prior_every: 2
  mix:
    - {users: 8, chips: 8, snr_db: [15, 27]}
    - {users: 16, chips: 16, snr_db: [16, 23]}
    - {users: 8, chips: 8, snr_db: [19, 29]}
    - {users: 8, chips: 14, snr_db: [9, 18]}
    - {users: 10, chips: 10, slots: 3, activity: partial, p_active: [0.5, 0.8], snr_db: [14, 25]}
    - {users: 24, chips: 24, snr_db: [17, 22]}
    - {users: 12, chips: 12, snr_db: [17, 25]}
    - {users: 12, chips: 10, slots: 2, p_active: [0.5, 0.9], snr_db: [16, 28]}
    - {users: 6, chips: 8, slots: 2, channel: correlated, correlation: 0.6, power_spread_db: 10, snr_db: [16, 30]}
optimizer:
  steps: 2160
  validate_every: 540
  damping_rate: 0.02
  prior_rate: 0.04
  correction_rate: 0.01
  earlier_layers: 0.02
test:
  snr_db: [20, 25]
