# Neighbouring chips fade together.
defaults: [paper, _self_]
channel: correlated
