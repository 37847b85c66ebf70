# @package _global_
# VAMP for BPSK: the QPSK recipe at 3 dB less, with more users active.
defaults: [vamp-qpsk, _self_]
scenario:
  modulation: bpsk
data:
  mix:
    - {users: 250, chips: 35, slots: 10, channel: dft, activity: fixed, p_active: [0.08, 0.14], snr_db: [1, 6]}
    - {users: 160, chips: 64, p_active: [0.1, 0.3], snr_db: [3, 8]}
    - {users: 96, chips: 96, channel: correlated, correlation: 0.8, snr_db: [5, 10]}
    - {users: 200, chips: 40, channel: dft, p_active: [0.05, 0.14], snr_db: [4, 10]}
    - {users: 128, chips: 64, channel: multipath, p_active: 0.3, power_spread_db: 12, snr_db: [7, 20]}
    - {users: 200, chips: 50, activity: full, p_active: [0.05, 0.2], snr_db: [0, 6]}
    - {users: 160, chips: 40, p_active: [0.12, 0.24], snr_db: [10, 30]}
