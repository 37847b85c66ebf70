# An urban macro cell with two pilot slots. 40 users are active.
defaults: [ofdm, _self_]
p_active: 0.2
pilot_slots: [2, 11]
channel: {model: uma, delay_spread: 600e-9}
