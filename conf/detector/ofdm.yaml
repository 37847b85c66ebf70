# As joint, for channels that vary over the chips and slots.
defaults: [joint, _self_]
slab: ofdm
linear: pooled-ep
damping: 0.7
