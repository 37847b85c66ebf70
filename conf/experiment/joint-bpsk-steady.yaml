# @package _global_
# As joint-bpsk, with small links at a high SNR too.
# Without them, training lets silent users copy active ones there.
defaults: [joint-bpsk, _self_]
data:
  batch_size: 6
  validation_frames: 144
  mix:
    - {users: 160, chips: 16, p_active: 0.56, snr_db: [11, 15]}
    - {users: 30, chips: 8, antennas: 2, p_active: 0.45, snr_db: [40, 60]}
    - {users: 100, chips: 15, slots: 10, p_active: 0.6, power_spread_db: 15, snr_db: [10, 40]}
    - {users: 24, chips: 6, antennas: 2, slots: 12, p_active: 0.42, snr_db: [30, 60]}
    - {users: 140, chips: 21, slots: 8, p_active: 0.35, activity: full, snr_db: [3, 8]}
    - {users: 40, chips: 8, antennas: 3, slots: 16, p_active: 0.42, snr_db: [40, 60]}
    - {users: 140, chips: 24, antennas: 2, slots: 10, p_active: 0.48, codes: gaussian, snr_db: [12, 20]}
optimizer:
  steps: 210
  validate_every: 70
test:
  frames: 16
