# @package _global_
# BPSK on OFDM channels: the QPSK recipe with more users.
defaults: [ofdm-qpsk, _self_]
scenario:
  modulation: bpsk
data:
  mix:
    - {users: 110, chips: 20, p_active: 0.6, snr_db: [10, 16]}
    - {users: 110, chips: 16, slots: 10, p_active: 0.55, power_spread_db: 10, snr_db: [10, 20], channel: {_target_: unrolled.OfdmChannel, max_doppler: 11}}
    - {users: 100, chips: 24, slots: 10, p_active: 0.4, pilot_slots: [2, 7], snr_db: [3, 8]}
    - {users: 130, chips: 14, p_active: 0.6, snr_db: [11, 15], channel: rayleigh}
test:
  snr_db: [9]
