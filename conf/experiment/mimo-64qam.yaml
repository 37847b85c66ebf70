# @package _global_
# EP for 64-QAM where half or more of the users are active: the 16-QAM recipe at other SNRs.
defaults: [mimo-16qam, _self_]
scenario:
  modulation: 64qam
  snr_db: [22, 34]
data:
  batch_size: 128
  validation_frames: 9000
  mix:
    - {users: 8, chips: 8, snr_db: [22, 34]}
    - {users: 16, chips: 16, snr_db: [23, 30]}
    - {users: 8, chips: 8, snr_db: [26, 36]}
    - {users: 8, chips: 16, snr_db: [15, 23]}
    - {users: 10, chips: 10, slots: 3, activity: partial, p_active: [0.5, 0.8], snr_db: [21, 32]}
    - {users: 24, chips: 24, snr_db: [24, 29]}
    - {users: 12, chips: 12, snr_db: [24, 32]}
    - {users: 12, chips: 10, slots: 2, p_active: [0.5, 0.9], snr_db: [23, 35]}
    - {users: 6, chips: 8, slots: 2, channel: correlated, correlation: 0.6, power_spread_db: 10, snr_db: [23, 37]}
test:
  snr_db: [27, 32]
