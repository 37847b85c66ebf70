# Pilots from users whose gains spread over 20 dB, at eight antennas.
defaults: [pilot, _self_]
antennas: 8
power_spread_db: 20
snr_db: 15
