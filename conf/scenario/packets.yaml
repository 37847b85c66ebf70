# Packets over unknown flat fading: a pilot, then 40 bits and a CRC in 55 QPSK symbols, from 140 of 400 users.
defaults: [joint, _self_]
users: 400
chips: 36
antennas: 2
slots: 56
p_active: 0.35
packet: {bits: 40, code: ldpc, crc: null, iterations: 20}
