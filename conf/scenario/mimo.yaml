# The usual benchmark of MIMO detectors: 8×8 16-QAM, one slot, everybody active. Try 15 to 30 dB.
defaults: [paper, _self_]
users: 8
chips: 8
slots: 1
modulation: 16qam
activity: full
p_active: 1
snr_db: 20
