# Packets over multipath, from 100 users.
defaults: [packets, _self_]
p_active: 0.25
channel:
  _target_: unrolled.OfdmChannel
  model: tdl-c
  delay_spread: 300e-9
  max_doppler: 11
  max_timing_offset: 0
  max_frequency_offset: 0
