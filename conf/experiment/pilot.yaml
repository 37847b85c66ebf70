# @package _global_
# Pilots on many kinds of link, with and without σ², the gains and the prior.
defaults:
  - override /scenario: pilot
  - override /detector: pilot
data:
  batch_size: 12
  validation_frames: 224
  tell_prior_every: 3
  estimate_gains_every: 2
  estimate_noise_every: 4
  mix:  # all with many errors: a batch with few has a gradient that is mostly noise
    - {users: 140, chips: 21, snr_db: [7, 12]}
    - {users: 120, chips: 10, antennas: 24, slots: 4, p_active: 0.15, snr_db: [5, 15]}
    - {users: 120, chips: 18, antennas: 8, power_spread_db: 20, snr_db: [10, 17]}
    - {users: 300, chips: 15, antennas: 32, slots: 1, activity: fixed, p_active: 0.1, snr_db: [5, 20]}
    - {users: 120, chips: 18, antennas: 8, slots: 4, cell_radius: 1000, shadowing_db: 4, snr_db: [0, 10]}
    - {users: 80, chips: 30, antennas: 1, p_active: [0.05, 0.15], codes: gaussian, snr_db: [5, 15]}
    - {users: 130, chips: 17, slots: 3, p_active: [0.06, 0.14], p_off: 0.4, codes: zadoff-chu, snr_db: [5, 15]}
optimizer:  # the analytic form is close to the best, so larger rates only add noise
  steps: 350
  validate_every: 70
  damping_rate: 0.008
  prior_rate: 0.03
  earlier_layers: 0.1
  max_gradient_norm: 0.5
test:
  snr_db: [5, 10]
  frames: 200
