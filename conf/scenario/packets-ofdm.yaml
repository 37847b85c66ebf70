# Packets over multipath, with each user's timing and frequency offset, from 60 users.
defaults: [packets-selective, _self_]
p_active: 0.15
channel: {max_timing_offset: 2.3e-6, max_frequency_offset: 140}
