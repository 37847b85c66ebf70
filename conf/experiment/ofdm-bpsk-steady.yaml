# @package _global_
# As ofdm-bpsk, with small links at a high and a low SNR too.
# Without them, training lets silent users copy active ones at a high SNR.
defaults: [ofdm-bpsk, _self_]
data:
  batch_size: 4
  validation_frames: 100
  mix:
    - {users: 90, chips: 16, p_active: 0.5, snr_db: [12, 18]}
    - {users: 30, chips: 8, antennas: 2, p_active: 0.45, snr_db: [40, 60], channel: rayleigh}
    - {users: 110, chips: 14, p_active: 0.6, snr_db: [11, 15], channel: rayleigh}
    - {users: 40, chips: 8, antennas: 3, slots: 16, p_active: 0.42, snr_db: [40, 60], channel: rayleigh}
    - {users: 36, chips: 9, antennas: 2, p_active: 0.35, snr_db: [-2, 4], channel: rayleigh}
optimizer:
  steps: 200
  validate_every: 50
test:
  frames: 4
