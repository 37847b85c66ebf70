# OAMP-Net2 (He et al., 2020). Like its paper, it has no Markov chain.
defaults: [paper, _self_]
linear: oamp-net
slab: constellation
chain: independent
learn_damping: true
learn_beta: true
