# EP with the constellation slab and a learned correction.
defaults: [gamp, _self_]
linear: ep
layers: 12
correction: 12
