# Data over unknown channels: one pilot slot and 13 of QPSK, from exactly 80 users.
defaults: [pilot, _self_]
payload: data
slots: 14
modulation: qpsk
activity: fixed
p_active: 0.4
snr_db: 15
