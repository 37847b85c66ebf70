# EP with a graph network, in the manner of GEPNet (Kosasih et al., 2022).
defaults: [rival-oamp-net, _self_]
linear: gepnet
