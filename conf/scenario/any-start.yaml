# Packets of one pilot and five QPSK symbols that start in any slot, on 12 chips. The frame's edges cut some.
defaults: [joint, _self_]
chips: 12
slots: 24
packet_slots: 6
activity: burst
p_active: 0.08
