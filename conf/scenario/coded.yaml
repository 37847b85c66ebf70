# Packets over a known channel: 48 bits and a CRC in 64 QPSK symbols, from 8 of 20 users on 10 chips.
defaults: [paper, _self_]
chips: 10
slots: 64
modulation: qpsk
activity: fixed
p_active: 0.4
snr_db: 3
packet: {bits: 48, code: ldpc, crc: null, iterations: 20}
