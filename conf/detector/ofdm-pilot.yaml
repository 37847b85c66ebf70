# As pilot, for channels that vary over the chips.
defaults: [pilot, _self_]
slab: ofdm-pilot
layers: 24
