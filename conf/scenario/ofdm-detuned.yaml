# Flat fading and frequency offsets, with 100 active.
defaults: [ofdm, _self_]
p_active: 0.5
channel: {model: flat, max_doppler: 0, max_timing_offset: 0}
