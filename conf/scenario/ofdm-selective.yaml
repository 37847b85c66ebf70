# Multipath alone, with 100 active.
defaults: [ofdm, _self_]
p_active: 0.5
channel: {max_timing_offset: 0, max_frequency_offset: 0}
