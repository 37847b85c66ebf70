# A pilot and then QPSK, from an urban macro cell to a line of 16 antennas. 190 users are active.
defaults: [array-pilots, _self_]
payload: data
modulation: qpsk
users: 300
chips: 24
slots: 14
antennas: 16
p_active: 0.6333
