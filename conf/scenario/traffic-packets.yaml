# Pilots from users who send packets of exactly four slots.
defaults: [pilot, _self_]
chips: 28
slots: 28
activity: burst
burst_length: 4
