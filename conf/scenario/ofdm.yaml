# Data on an OFDM grid, with multipath, Doppler, and each user's timing and frequency offset. 70 users are active.
defaults: [joint, _self_]
chips: 36
p_active: 0.35
channel:  # in seconds and Hz
  _target_: unrolled.OfdmChannel
  model: tdl-c  # tdl-a to tdl-e, cdl-a to cdl-e, uma or flat
  delay_spread: 300e-9
  max_doppler: 11
  max_timing_offset: 2.3e-6
  max_frequency_offset: 140
  subcarrier_spacing: 15e3
  carrier_frequency: 4e9
