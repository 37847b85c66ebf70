# Twice as many active users as chips, which only many antennas can tell apart.
defaults: [pilot, _self_]
chips: 16
antennas: 32
p_active: 0.15
