# Many users, few of them active.
defaults: [paper, _self_]
users: 1000
chips: 250
p_active: 0.05
snr_db: 6
