# @package detector
learn_damping: true
tie_damping: true
learn_beta: false
learn_gamma: false
