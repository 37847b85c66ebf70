# @package _global_
# EP for QPSK where half or more of the users are active: the 16-QAM recipe at other SNRs.
defaults: [mimo-16qam, _self_]
scenario:
  modulation: qpsk
  snr_db: [6, 18]
data:
  mix:
    - {users: 8, chips: 8, snr_db: [6, 18]}
    - {users: 16, chips: 16, snr_db: [7, 14]}
    - {users: 8, chips: 8, snr_db: [10, 20]}
    - {users: 8, chips: 16, snr_db: [1, 9]}
    - {users: 10, chips: 10, slots: 3, activity: partial, p_active: [0.5, 0.8], snr_db: [5, 16]}
    - {users: 24, chips: 24, snr_db: [8, 13]}
    - {users: 12, chips: 12, snr_db: [8, 16]}
    - {users: 12, chips: 10, slots: 2, p_active: [0.5, 0.9], snr_db: [7, 19]}
    - {users: 6, chips: 8, slots: 2, channel: correlated, correlation: 0.6, power_spread_db: 10, snr_db: [7, 21]}
test:
  snr_db: [11, 16]
