# VAMP with the constellation slab.
defaults: [gamp, _self_]
linear: vamp
layers: 24
