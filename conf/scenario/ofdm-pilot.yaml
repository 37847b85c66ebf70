# Pilots alone on the channel of scenario=ofdm.
defaults: [ofdm, _self_]
payload: pilots
modulation: bpsk
slots: 4
antennas: 8
activity: partial
p_active: 0.08
snr_db: 10
