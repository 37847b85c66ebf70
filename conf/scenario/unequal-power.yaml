# Received powers differ by up to 20 dB.
defaults: [paper, _self_]
power_spread_db: 20
