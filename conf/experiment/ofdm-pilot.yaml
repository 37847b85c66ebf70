# @package _global_
# Pilots on OFDM channels, with and without σ², the gains and the prior.
defaults:
  - override /scenario: ofdm-pilot
  - override /detector: ofdm-pilot
data:
  batch_size: 6
  validation_frames: 72
  estimate_gains_every: 2
  tell_prior_every: 5
  estimate_noise_every: 4
  mix:  # all with many errors: a batch with few has a gradient that is mostly noise
    - {users: 120, chips: 24, antennas: 4, p_active: 0.1, snr_db: [3, 10]}
    - {users: 100, chips: 18, slots: 2, p_active: 0.12, power_spread_db: 15, snr_db: [8, 15]}
    - {users: 120, chips: 18, antennas: 4, p_active: 0.1, snr_db: [6, 12], channel: rayleigh}
optimizer:
  steps: 150
  validate_every: 50
  damping_rate: 0.008
  prior_rate: 0.03
  earlier_layers: 0.1
  max_gradient_norm: 0.5
test:
  snr_db: [5]
  frames: 32
