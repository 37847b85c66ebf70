# @package _global_
# QPSK on OFDM channels, mostly near the largest load that can be received.
defaults:
  - override /scenario: ofdm
  - override /detector: ofdm
data:
  batch_size: 2
  validation_frames: 32
  estimate_gains_every: 3
  tell_prior_every: 5
  estimate_noise_every: 7
  mix:
    - {users: 110, chips: 24, p_active: 0.55, snr_db: [13, 18]}
    - {users: 110, chips: 18, slots: 10, p_active: 0.5, power_spread_db: 10, snr_db: [13, 22], channel: {_target_: unrolled.OfdmChannel, max_doppler: 11}}
    - {users: 100, chips: 24, slots: 10, p_active: 0.35, pilot_slots: [2, 7], snr_db: [5, 10]}
    - {users: 110, chips: 17, p_active: 0.65, snr_db: [14, 17], channel: rayleigh}
optimizer:
  steps: 160
  validate_every: 40
  damping_rate: 0.008
  prior_rate: 0.03
  correction_rate: 0.008
  gradient_span: 5  # at the largest load, gradients through all layers are chaotic
  earlier_layers: 2
test:
  snr_db: [15]
  frames: 16
