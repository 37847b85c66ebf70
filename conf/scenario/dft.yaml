# The link of Mei et al.'s OAMP-MMV: partial-DFT codes, and exactly 50 of 500 users active throughout.
defaults: [paper, _self_]
users: 500
chips: 70
slots: 10
modulation: qpsk
activity: fixed
p_active: 0.1
channel: dft
snr_db: 6
