# The sizes of Cai et al. (arXiv:2506.00581): 30 pilot symbols, with a code on each of 48 subcarriers. 240 users are active.
defaults: [array-pilots, _self_]
users: 800
chips: 30
slots: 48
codes_by_slot: true
p_active: 0.3
snr_db: 10
channel:
  subcarriers: ${..slots}
  subcarriers_as_slots: true
