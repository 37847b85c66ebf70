# @package detector
learn_damping: true
tie_damping: false
learn_beta: true
learn_gamma: true
