# @package _global_
# EP for 16-QAM: the QPSK recipe at higher SNR.
defaults: [ep-qpsk, _self_]
scenario:
  modulation: 16qam
data:
  mix:
    - {snr_db: [10, 17]}
    - {users: 20, chips: 14, snr_db: [16, 26]}
    - {users: 12, chips: 18, channel: correlated, snr_db: [17, 26]}
    - {users: 12, chips: 16, channel: multipath, p_active: [0.1, 0.5], power_spread_db: 15, snr_db: [12, 24]}
    - {users: 14, chips: 14, activity: full, p_active: [0.1, 0.5], snr_db: [10, 20]}
    - {users: 20, chips: 10, p_active: [0.1, 0.3], snr_db: [20, 45]}
    - {users: 10, chips: 12, slots: 10, activity: burst, estimate_error: 0.01, snr_db: [12, 22]}
    - {users: 32, chips: 12, slots: 4, p_active: [0.03, 0.15], snr_db: [11, 22]}
optimizer:
  steps: 1000
  validate_every: 250
test:
  snr_db: [12, 15]
