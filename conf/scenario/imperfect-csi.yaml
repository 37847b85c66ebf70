# The channel estimate misses 5% of the channel's power.
defaults: [paper, _self_]
estimate_error: 0.05
