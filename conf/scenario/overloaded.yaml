# Twice as many users as chips.
defaults: [paper, _self_]
users: 40
chips: 20
