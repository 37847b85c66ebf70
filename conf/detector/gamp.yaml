# GAMP with the constellation slab.
defaults: [paper, _self_]
slab: constellation
chain: pooled
learn_damping: true
learn_beta: true
learn_calibration: true
