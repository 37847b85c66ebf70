# @package _global_
# EP for BPSK, over a mix of sizes, channels, activity and SNR.
defaults:
  - override /detector: ep
detector:
  layers: 16
data:
  batch_size: 64
  validation_frames: 3072
  estimate_noise_every: 7
  mix:
    - {snr_db: [1, 7]}
    - {users: 40, chips: 20, snr_db: [7, 12]}
    - {channel: correlated, snr_db: [5, 10]}
    - {channel: multipath, p_active: [0.1, 0.5], power_spread_db: 15, snr_db: [2, 12]}
    - {activity: full, p_active: [0.1, 0.5], snr_db: [0, 6]}
    - {channel: correlated, correlation: 0.96, p_active: [0.2, 0.4], snr_db: [9, 18]}
    - {users: 32, chips: 10, p_active: [0.1, 0.35], snr_db: [10, 40]}
    - {users: 12, chips: 12, slots: 10, activity: burst, estimate_error: 0.05, snr_db: [3, 12]}
    - {channel: correlated, snr_db: [6, 10]}
    - {users: 48, chips: 14, slots: 4, p_active: [0.03, 0.15], snr_db: [3, 12]}
    - {snr_db: [3, 7]}
    - {users: 30, chips: 15, snr_db: [8, 13]}
optimizer:
  steps: 2640
  validate_every: 440
  damping_rate: 0.01
  prior_rate: 0.03
  correction_rate: 0.006
  earlier_layers: 0.05
test:
  frames: 4000
