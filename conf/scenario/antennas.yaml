# MC-CDMA with short codes and four receive antennas.
defaults: [paper, _self_]
users: 40
chips: 8
antennas: 4
channel: multipath
