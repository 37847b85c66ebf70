# @package _global_
# BPSK over unknown channels: the QPSK recipe with more users.
defaults: [joint-qpsk, _self_]
scenario:
  modulation: bpsk
data:
  mix:
    - {users: 160, chips: 16, p_active: 0.56, snr_db: [11, 15]}
    - {users: 100, chips: 15, slots: 10, p_active: 0.6, power_spread_db: 15, snr_db: [10, 20]}
    - {users: 140, chips: 21, slots: 8, p_active: 0.35, activity: full, snr_db: [3, 8]}
    - {users: 100, chips: 11, antennas: 8, slots: 6, p_active: 0.4, cell_radius: 1000, snr_db: [0, 9]}
    - {users: 140, chips: 24, antennas: 2, slots: 10, p_active: 0.48, codes: gaussian, snr_db: [12, 20]}
test:
  snr_db: [6, 9]
