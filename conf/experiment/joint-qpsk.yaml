# @package _global_
# QPSK over unknown channels, mostly near the largest load that can be received.
defaults:
  - override /scenario: joint
  - override /detector: joint
data:
  batch_size: 4
  validation_frames: 80
  estimate_gains_every: 2
  tell_prior_every: 3
  estimate_noise_every: 4
  mix:
    - {users: 140, chips: 21, p_active: 0.63, snr_db: [14, 17]}
    - {users: 100, chips: 15, slots: 10, p_active: 0.45, power_spread_db: 15, snr_db: [12, 22]}
    - {users: 140, chips: 21, slots: 8, p_active: 0.3, activity: full, snr_db: [5, 10]}
    - {users: 100, chips: 11, antennas: 8, slots: 6, p_active: 0.35, cell_radius: 1000, snr_db: [3, 12]}
    - {users: 120, chips: 30, antennas: 2, slots: 10, p_active: 0.5, codes: gaussian, snr_db: [14, 22]}
optimizer:
  steps: 180
  validate_every: 30
  damping_rate: 0.008
  prior_rate: 0.03
  correction_rate: 0.008
  gradient_span: 5  # at the largest load, gradients through all layers are chaotic
  earlier_layers: 2
test:
  snr_db: [9, 12]
  frames: 64
