# @package _global_
# EP for BPSK, over a mix of sizes, channels, activity and SNR. The correlated entries are loaded more
# heavily than usual, so that every batch has frames on which EP settles on a wrong answer.
defaults:
  - override /detector: ep
detector:
  layers: 16
  correction: 16
  damping: 0.5
  beta_prior: [1, 8, 1.5, 6]
  first_prior: [3, 7]
data:
  batch_size: 96
  validation_frames: 6144
  estimate_noise_every: 11
  mix:
    - {snr_db: [1, 7]}
    - {channel: correlated, p_active: [0.35, 0.5], snr_db: [9, 13]}
    - {users: 40, chips: 20, snr_db: [7, 12]}
    - {channel: correlated, snr_db: [6, 9]}
    - {channel: multipath, p_active: [0.1, 0.5], power_spread_db: 15, snr_db: [2, 12]}
    - {channel: correlated, correlation: 0.95, p_active: [0.25, 0.4], snr_db: [10, 14]}
    - {users: 16, chips: 16, activity: full, p_active: [0.1, 0.5], snr_db: [1, 7]}
    - {users: 28, chips: 9, p_active: [0.1, 0.35], snr_db: [10, 40]}
    - {channel: correlated, p_active: [0.3, 0.45], snr_db: [8, 11]}
    - {users: 12, chips: 12, slots: 8, activity: burst, estimate_error: 0.05, snr_db: [3, 12]}
    - {snr_db: [3, 7]}
    - {users: 40, chips: 12, slots: 4, p_active: [0.03, 0.15], snr_db: [3, 12]}
optimizer:
  steps: 3000
  validate_every: 600
  damping_rate: 0.006
  prior_rate: 0.01
  correction_rate: 0.005
  earlier_layers: 0.02
test:
  frames: 4000
