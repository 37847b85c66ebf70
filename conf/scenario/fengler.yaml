# The size in Fengler et al.: 300 of 2,000 users on 100 chips, in one slot.
defaults: [pilot, _self_]
users: 2000
chips: 100
slots: 1
antennas: 100
activity: fixed
p_active: 0.15
