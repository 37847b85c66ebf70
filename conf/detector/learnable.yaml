# The paper's algorithm with its damping and priors learned.
defaults: [paper, _self_]
learn_damping: true
learn_beta: true
learn_gamma: true
