# Users at 60 km/h, with 80 active.
defaults: [ofdm, _self_]
p_active: 0.4
channel: {model: tdl-a, delay_spread: 30e-9, max_doppler: 222, max_timing_offset: 0, max_frequency_offset: 0}
