# As ofdm-pilot, with a network that corrects the mixture of a learned channel prior. Only the network learns.
defaults: [ofdm-pilot, _self_]
slab: network
learn_damping: false
learn_beta: false
learn_gamma: false
