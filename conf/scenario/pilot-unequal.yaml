defaults: [pilot, _self_]
antennas: 8
power_spread_db: 20
snr_db: 15
