# Correlated antennas and a 4-bit ADC, neither of which the receivers model. 40 users are active.
defaults: [ofdm, _self_]
p_active: 0.2
channel: {model: cdl-c}
noise: {_target_: unrolled.Adc, bits: 4}
